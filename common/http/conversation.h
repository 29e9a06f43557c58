#ifndef KESTRELFS_COMMON_HTTP_CONVERSATION_H_
#define KESTRELFS_COMMON_HTTP_CONVERSATION_H_

#include <functional>

#include "common/http/server.h"

namespace kestrelfs::http {

// Serves the requests of one connection until it ends. `set_busy` is told when one starts and ends,
// and returns whether to go on.
void Converse(int fd, const security::TlsContext* tls,
              const std::function<void(Exchange&)>& handler,
              const std::function<bool(bool)>& set_busy);

}  // namespace kestrelfs::http

#endif  // KESTRELFS_COMMON_HTTP_CONVERSATION_H_
