#include "common/s3/authorities.h"

#include <unistd.h>

#include <cstdlib>
#include <initializer_list>

#include "common/base/strings.h"

namespace kestrelfs::s3 {

namespace {

std::string VariableOrFirstPresent(const char* variable,
                                   std::initializer_list<std::string> places) {
  if (const char* const chosen = std::getenv(variable); chosen != nullptr && *chosen != '\0')
    return chosen;
  for (const std::string& place : places) {
    if (access(place.c_str(), R_OK) == 0) return place;
  }
  return "";
}

}  // namespace

Authorities Authorities::Find(std::string file) {
  const char* const conda = std::getenv("CONDA_PREFIX");
  if (file.empty()) {
    file = VariableOrFirstPresent(
        "SSL_CERT_FILE",
        {"/etc/ssl/certs/ca-certificates.crt",                 // Debian and Ubuntu.
         "/etc/pki/tls/certs/ca-bundle.crt",                   // Rocky and Amazon Linux.
         "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",  // What that links to.
         "/etc/ssl/ca-bundle.pem",                             // SUSE.
         "/etc/ssl/cert.pem",                                  // Alpine.
         conda == nullptr ? "" : Cat(conda, "/ssl/cacert.pem")});
  }
  return {std::move(file), VariableOrFirstPresent("SSL_CERT_DIR", {"/etc/ssl/certs"})};
}

std::string Authorities::Describe() const {
  if (file.empty() || folders.empty()) return file == folders ? "no file" : Quote(file + folders);
  return Cat(Quote(file), " and ", Quote(folders));
}

}  // namespace kestrelfs::s3
