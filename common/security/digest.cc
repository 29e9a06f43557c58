#include "common/security/digest.h"

#include <sodium.h>
#include <sys/random.h>

#include <cerrno>

#include "common/base/status.h"

namespace kestrelfs::security {

// libsodium takes no locks, where OpenSSL could leave one held in a forked child.

namespace {

const unsigned char* In(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}
unsigned char* Out(std::string& bytes) { return reinterpret_cast<unsigned char*>(bytes.data()); }

}  // namespace

std::string Sha256(std::string_view bytes) {
  std::string digest(crypto_hash_sha256_BYTES, '\0');
  crypto_hash_sha256(Out(digest), In(bytes), bytes.size());
  return digest;
}

std::string HmacSha256(std::string_view key, std::string_view message) {
  std::string digest(crypto_auth_hmacsha256_BYTES, '\0');
  crypto_auth_hmacsha256_state state;
  crypto_auth_hmacsha256_init(&state, In(key.empty() ? "" : key), key.size());
  crypto_auth_hmacsha256_update(&state, In(message), message.size());
  crypto_auth_hmacsha256_final(&state, Out(digest));
  return digest;
}

std::string RandomSecret(size_t size) {
  std::string secret(size, '\0');
  for (size_t done = 0; done < size;) {
    const ssize_t count = getrandom(&secret[done], size - done, 0);
    Require(count >= 0 || errno == EINTR, "getrandom failed");
    done += std::max<ssize_t>(count, 0);
  }
  return secret;
}

bool SecretsEqual(std::string_view a, std::string_view b) {
  return a.size() == b.size() && (a.empty() || sodium_memcmp(a.data(), b.data(), a.size()) == 0);
}

}  // namespace kestrelfs::security
