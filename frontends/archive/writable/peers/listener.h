#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_LISTENER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_LISTENER_H_

#include <functional>
#include <memory>
#include <string>

#include "common/http/server.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// Takes other writers' calls. It lets in only those that show the secret whose digest is in an open
// log, so only those that can write to the bucket. The store must outlive it. Thread-safe.
class Listener {
 public:
  // It runs on many threads at once, and may block.
  using Handler = std::function<absl::Status(const Request&, Reply&)>;

  static absl::StatusOr<std::unique_ptr<Listener>> Start(s3::ObjectStore& store,
                                                         const WriterOptions& options,
                                                         Handler handler);

  // What this writer's logs are to say, and the secret that goes with it.
  const Contact& contact() const { return contact_; }
  const std::string& secret() const { return secret_; }

 private:
  Listener(s3::ObjectStore& store, Handler handler) : store_(store), handler_(std::move(handler)) {}

  absl::Status Advertise(const WriterOptions& options);
  absl::Status Admit(const v1::writable::Hello& hello);
  absl::Status Serve(int fd, const std::function<bool(bool)>& set_busy);

  s3::ObjectStore& store_;
  const Handler handler_;
  Contact contact_;
  std::string secret_;
  security::TlsContext::Ptr tls_;
  std::unique_ptr<http::Server> server_;
};

// The same for two processes if they share a loopback interface.
std::string ThisMachine();

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_LISTENER_H_
