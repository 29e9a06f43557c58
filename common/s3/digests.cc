#include "common/s3/digests.h"

#include <isa-l/crc.h>
#include <openssl/evp.h>

#include <boost/crc.hpp>
#include <utility>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/status.h"

namespace kestrelfs::s3 {

namespace {

// MD5, SHA-1 or SHA-256.
class OpenSslDigest final : public Digest {
 public:
  explicit OpenSslDigest(const EVP_MD* kind) {
    Require(context_ != nullptr && EVP_DigestInit_ex2(context_.get(), kind, nullptr) == 1,
            "OpenSSL lacks a digest");
  }

  void Add(std::string_view bytes) override {
    EVP_DigestUpdate(context_.get(), bytes.data(), bytes.size());
  }
  std::string Finish() override {
    std::string digest(EVP_MD_CTX_get_size(context_.get()), '\0');
    EVP_DigestFinal_ex(context_.get(), reinterpret_cast<unsigned char*>(digest.data()), nullptr);
    EVP_DigestInit_ex2(context_.get(), nullptr, nullptr);
    return digest;
  }

 private:
  const std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> context_{EVP_MD_CTX_new(),
                                                                    EVP_MD_CTX_free};
};

// CRC-32C, or else gzip's CRC-32.
class Crc32Digest final : public Digest {
 public:
  explicit Crc32Digest(bool castagnoli) : castagnoli_(castagnoli) {}

  void Add(std::string_view bytes) override {
    crc_ = castagnoli_ ? Crc32c(bytes, crc_)
                       : crc32_gzip_refl(crc_, reinterpret_cast<const unsigned char*>(bytes.data()),
                                         bytes.size());
  }
  std::string Finish() override {
    std::string digest;
    AppendU32(digest, std::exchange(crc_, 0));
    return digest;
  }

 private:
  const bool castagnoli_;
  uint32_t crc_ = 0;
};

// CRC-64/NVME.
class Crc64Digest final : public Digest {
 public:
  void Add(std::string_view bytes) override { crc_.process_bytes(bytes.data(), bytes.size()); }
  std::string Finish() override { return EncodeU64(std::exchange(crc_, Nvme()).checksum()); }

 private:
  using Nvme = boost::crc_optimal<64, 0xad93d23594c93659, UINT64_MAX, UINT64_MAX, true, true>;
  Nvme crc_;
};

// Looking one up costs more than hashing a small object.
const EVP_MD* Md5() {
  static const EVP_MD* const kMd5 = EVP_MD_fetch(nullptr, "MD5", nullptr);
  return kMd5;
}

}  // namespace

bool Digest::HasMd5() { return Md5() != nullptr; }

std::unique_ptr<Digest> Digest::Make(std::string_view name) {
  static const EVP_MD* const kSha1 = EVP_MD_fetch(nullptr, "SHA1", nullptr);
  static const EVP_MD* const kSha256 = EVP_MD_fetch(nullptr, "SHA256", nullptr);
  if (name == "md5") return std::make_unique<OpenSslDigest>(Md5());
  if (name == "sha1") return std::make_unique<OpenSslDigest>(kSha1);
  if (name == "sha256") return std::make_unique<OpenSslDigest>(kSha256);
  if (name == "crc32" || name == "crc32c") return std::make_unique<Crc32Digest>(name == "crc32c");
  return name == "crc64nvme" ? std::make_unique<Crc64Digest>() : nullptr;
}

std::string Digest::Of(std::string_view name, std::string_view bytes) {
  const std::unique_ptr<Digest> digest = Make(name);
  digest->Add(bytes);
  return digest->Finish();
}

}  // namespace kestrelfs::s3
