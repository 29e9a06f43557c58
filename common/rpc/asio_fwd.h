#ifndef KESTRELFS_RPC_ASIO_FWD_H_
#define KESTRELFS_RPC_ASIO_FWD_H_

namespace boost::asio {
class io_context;
}  // namespace boost::asio

#endif  // KESTRELFS_RPC_ASIO_FWD_H_
