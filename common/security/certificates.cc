#include "common/security/certificates.h"

#include <arpa/inet.h>
#include <netdb.h>

#include <array>
#include <filesystem>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/random.h"
#include "common/security/openssl.h"

namespace kestrelfs::security {

namespace {

constexpr int kAuthorityDays = 30 * 365;

struct Signer {
  Owned<X509> certificate;
  Owned<EVP_PKEY> key;
};

// With the addresses that a name has now, since servers tell each other only addresses.
absl::Status AddHost(const std::string& host, std::set<std::string>& names) {
  in6_addr binary;
  if (inet_pton(AF_INET, host.c_str(), &binary) == 1 ||
      inet_pton(AF_INET6, host.c_str(), &binary) == 1) {
    names.insert(Cat("IP:", host));
    return absl::OkStatus();
  }
  auto allowed = [](char c) {
    return absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '*' || c == '_';
  };
  if (host.empty() || !std::ranges::all_of(host, allowed))
    return Error(EINVAL, Cat(Quote(host), " is neither a host name nor an address"));
  names.insert(Cat("DNS:", host));
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (host.starts_with('*') || getaddrinfo(host.c_str(), nullptr, &hints, &found) != 0)
    return absl::OkStatus();
  for (const addrinfo* next = found; next != nullptr; next = next->ai_next) {
    std::array<char, NI_MAXHOST> text{};
    getnameinfo(next->ai_addr, next->ai_addrlen, text.data(), text.size(), nullptr, 0,
                NI_NUMERICHOST);
    if (std::string_view(text.data()).find('%') == std::string_view::npos)
      names.insert(Cat("IP:", text.data()));
  }
  freeaddrinfo(found);
  return absl::OkStatus();
}

void AddHostsOf(const X509& certificate, std::set<std::string>& names) {
  auto* const list = static_cast<GENERAL_NAMES*>(
      X509_get_ext_d2i(&certificate, NID_subject_alt_name, nullptr, nullptr));
  for (int i = 0; i < sk_GENERAL_NAME_num(list); ++i) {
    int type = 0;
    const auto* value = static_cast<const ASN1_STRING*>(
        GENERAL_NAME_get0_value(sk_GENERAL_NAME_value(list, i), &type));
    std::array<char, INET6_ADDRSTRLEN> text{};
    if (type == GEN_DNS)
      names.insert(Cat("DNS:", std::string(value->data, value->data + value->length)));
    if (type == GEN_IPADD && (value->length == 4 || value->length == 16))
      names.insert(Cat("IP:", inet_ntop(value->length == 4 ? AF_INET : AF_INET6, value->data,
                                        text.data(), text.size())));
  }
  GENERAL_NAMES_free(list);
}

// Without an issuer, it signs itself.
absl::StatusOr<Signer> Issue(const std::string& name, int days, const Signer* issuer,
                             const std::vector<std::pair<int, std::string>>& extensions) {
  Signer made{Owned<X509>(X509_new()),
              Owned<EVP_PKEY>(EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", "P-256"))};
  X509* const certificate = made.certificate.get();
  const Signer& signer = issuer == nullptr ? made : *issuer;
  bool ok =
      certificate != nullptr && made.key != nullptr &&
      X509_set_version(certificate, X509_VERSION_3) == 1 &&
      ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), RandomId()) == 1 &&
      // From yesterday, for clocks that are behind.
      X509_time_adj_ex(X509_getm_notBefore(certificate), -1, 0, nullptr) != nullptr &&
      X509_time_adj_ex(X509_getm_notAfter(certificate), days, 0, nullptr) != nullptr &&
      X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "CN", MBSTRING_ASC,
                                 reinterpret_cast<const unsigned char*>(name.c_str()), -1, -1,
                                 0) == 1 &&
      X509_set_issuer_name(certificate, X509_get_subject_name(signer.certificate.get())) == 1 &&
      X509_set_pubkey(certificate, made.key.get()) == 1;
  X509V3_CTX context{};
  X509V3_set_ctx(&context, signer.certificate.get(), certificate, nullptr, nullptr, 0);
  for (const auto& [kind, value] : extensions) {
    const Owned<X509_EXTENSION> extension(
        ok ? X509V3_EXT_conf_nid(nullptr, &context, kind, value.c_str()) : nullptr);
    ok = extension != nullptr && X509_add_ext(certificate, extension.get(), -1) == 1;
  }
  if (!ok || X509_sign(certificate, signer.key.get(), EVP_sha256()) <= 0)
    return OpenSslError(EIO, "cannot make a certificate");
  return made;
}

std::string CertificateText(const Signer& signer) {
  return Written([&](BIO* out) { PEM_write_bio_X509(out, signer.certificate.get()); });
}

std::string PrivateKeyText(const Signer& signer) {
  return Written([&](BIO* out) {
    PEM_write_bio_PrivateKey(out, signer.key.get(), nullptr, nullptr, 0, nullptr, nullptr);
  });
}

absl::Status Save(const Signer& signer, const std::string& stem) {
  KFS_RETURN_IF_ERROR(ReplaceFile(stem + ".key", PrivateKeyText(signer), 0600));
  return ReplaceFile(stem + ".crt", CertificateText(signer), 0644);
}

absl::StatusOr<Signer> IssueAuthority() {
  return Issue(Cat("KestrelFS ", RandomId() % 1'000'000), kAuthorityDays, nullptr,
               {{NID_basic_constraints, "critical,CA:TRUE"},
                {NID_key_usage, "critical,keyCertSign"},
                {NID_subject_key_identifier, "hash"}});
}

absl::StatusOr<std::set<std::string>> NamesFor(std::span<const std::string> hosts) {
  std::set<std::string> names = {"DNS:localhost", "IP:127.0.0.1", "IP:::1"};
  for (const std::string& host : hosts) KFS_RETURN_IF_ERROR(AddHost(host, names));
  return names;
}

// etcd and its peers use it at both ends.
absl::StatusOr<Signer> IssueServer(const Signer& authority, const std::set<std::string>& names,
                                   int days) {
  return Issue("KestrelFS server", days, &authority,
               {{NID_basic_constraints, "critical,CA:FALSE"},
                {NID_key_usage, "critical,digitalSignature"},
                {NID_ext_key_usage, "serverAuth,clientAuth"},
                {NID_authority_key_identifier, "keyid"},
                {NID_subject_alt_name, absl::StrJoin(names, ",")}});
}

absl::StatusOr<Signer> ParseSigner(const std::string& stem, std::string_view certificate,
                                   std::string_view key) {
  std::vector<Owned<X509>> chain = ReadCertificates(certificate);
  if (chain.empty()) return Error(EINVAL, Cat(Quote(stem + ".crt"), " holds no certificate"));
  Signer signer{std::move(chain.front()), ReadPrivateKey(key)};
  if (signer.key == nullptr)
    return OpenSslError(EINVAL, Cat(Quote(stem + ".key"), " holds no key without a pass phrase"));
  if (X509_check_private_key(signer.certificate.get(), signer.key.get()) != 1)
    return OpenSslError(EINVAL,
                        Cat(Quote(stem + ".key"), " is not the key of ", Quote(stem + ".crt")));
  return signer;
}

absl::StatusOr<Signer> OpenAuthority(const std::string& stem) {
  if (std::error_code ignored; std::filesystem::exists(stem + ".crt", ignored)) {
    KFS_ASSIGN_OR_RETURN(const std::string certificate, ReadSmallFile(stem + ".crt", kMiB));
    KFS_ASSIGN_OR_RETURN(const std::string key, ReadSmallFile(stem + ".key", kMiB));
    return ParseSigner(stem, certificate, key);
  }
  KFS_ASSIGN_OR_RETURN(Signer authority, IssueAuthority());
  KFS_RETURN_IF_ERROR(Save(authority, stem));
  return authority;
}

}  // namespace

absl::StatusOr<TlsFiles> TlsFiles::Load(const std::string& folder) {
  TlsFiles files;
  KFS_ASSIGN_OR_RETURN(files.ca, ReadSmallFile(folder + "/ca.crt", kMiB));
  KFS_ASSIGN_OR_RETURN(files.certificate, ReadSmallFile(folder + "/server.crt", kMiB));
  KFS_ASSIGN_OR_RETURN(files.private_key, ReadSmallFile(folder + "/server.key", kMiB));
  KFS_ASSIGN_OR_RETURN(const Signer server,
                       ParseSigner(folder + "/server", files.certificate, files.private_key));
  if (X509_cmp_current_time(X509_get0_notAfter(server.certificate.get())) < 0)
    return Error(EINVAL,
                 Cat(Quote(folder + "/server.crt"), " has expired; 'kestrelfs certs' renews it"));
  const std::vector<Owned<X509>> authorities = ReadCertificates(files.ca);
  X509* const top = ReadCertificates(files.certificate).back().release();
  const Owned<X509> owner(top);
  if (authorities.empty() || X509_verify(top, X509_get0_pubkey(authorities.front().get())) != 1) {
    ERR_clear_error();
    return Error(EINVAL,
                 Cat(Quote(folder + "/ca.crt"), " has not signed the server's certificate"));
  }
  return files;
}

std::string TlsFiles::CaAsDer() const {
  return Written([&](BIO* out) { i2d_X509_bio(out, ReadCertificates(ca).front().get()); });
}

absl::Status TlsFiles::Save(const std::string& folder) const {
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  KFS_RETURN_IF_ERROR(ReplaceFile(folder + "/ca.crt", ca, 0644));
  KFS_RETURN_IF_ERROR(ReplaceFile(folder + "/server.key", private_key, 0600));
  return ReplaceFile(folder + "/server.crt", certificate, 0644);
}

absl::StatusOr<TlsAuthority> TlsAuthority::Make() {
  KFS_ASSIGN_OR_RETURN(const Signer authority, IssueAuthority());
  return TlsAuthority{CertificateText(authority), PrivateKeyText(authority)};
}

absl::StatusOr<TlsFiles> TlsAuthority::IssueFor(std::span<const std::string> hosts,
                                                int days) const {
  KFS_ASSIGN_OR_RETURN(const std::set<std::string> names, NamesFor(hosts));
  KFS_ASSIGN_OR_RETURN(const Signer authority, ParseSigner("ca", certificate, private_key));
  KFS_ASSIGN_OR_RETURN(const Signer server, IssueServer(authority, names, days));
  return TlsFiles{certificate, CertificateText(server), PrivateKeyText(server)};
}

absl::Status MakeCertificates(const std::string& folder, std::span<const std::string> hosts,
                              int days) {
  KFS_ASSIGN_OR_RETURN(std::set<std::string> names, NamesFor(hosts));
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  KFS_ASSIGN_OR_RETURN(const Signer authority, OpenAuthority(folder + "/ca"));
  for (const Owned<X509>& earlier :
       ReadCertificates(ReadSmallFile(folder + "/server.crt", kMiB).value_or("")))
    AddHostsOf(*earlier, names);
  KFS_ASSIGN_OR_RETURN(const Signer server, IssueServer(authority, names, days));
  return Save(server, folder + "/server");
}

}  // namespace kestrelfs::security
