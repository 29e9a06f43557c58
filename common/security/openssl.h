// For this folder's own use.
#ifndef KESTRELFS_COMMON_SECURITY_OPENSSL_H_
#define KESTRELFS_COMMON_SECURITY_OPENSSL_H_

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::security {

struct FreeOpenSsl {
  void operator()(BIO* object) const { BIO_free(object); }
  void operator()(EVP_PKEY* object) const { EVP_PKEY_free(object); }
  void operator()(X509* object) const { X509_free(object); }
  void operator()(X509_EXTENSION* object) const { X509_EXTENSION_free(object); }
};

template <typename Object>
using Owned = std::unique_ptr<Object, FreeOpenSsl>;

// Also empties the thread's queue of errors.
inline absl::Status OpenSslError(int error, std::string_view what) {
  const char* const reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return Error(error, reason == nullptr ? std::string(what) : Cat(what, ": ", reason));
}

inline Owned<BIO> BioOver(std::string_view bytes) {
  return Owned<BIO>(
      BIO_new_mem_buf(bytes.empty() ? "" : bytes.data(), static_cast<int>(bytes.size())));
}

// From PEM, or one from DER.
inline std::vector<Owned<X509>> ReadCertificates(std::string_view bytes) {
  std::vector<Owned<X509>> certificates;
  const Owned<BIO> text = BioOver(bytes);
  while (X509* next = PEM_read_bio_X509(text.get(), nullptr, nullptr, nullptr))
    certificates.emplace_back(next);
  if (X509* only = certificates.empty() ? d2i_X509_bio(BioOver(bytes).get(), nullptr) : nullptr)
    certificates.emplace_back(only);
  ERR_clear_error();
  return certificates;
}

// Null if it is malformed, or has a pass phrase.
inline Owned<EVP_PKEY> ReadPrivateKey(std::string_view pem) {
  auto no_phrase = [](char*, int, int, void*) { return -1; };
  return Owned<EVP_PKEY>(PEM_read_bio_PrivateKey(BioOver(pem).get(), nullptr, no_phrase, nullptr));
}

template <typename Write>
std::string Written(Write write) {
  const Owned<BIO> out(BIO_new(BIO_s_mem()));
  write(out.get());
  char* data = nullptr;
  const size_t size = BIO_get_mem_data(out.get(), &data);
  return {data, size};
}

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_OPENSSL_H_
