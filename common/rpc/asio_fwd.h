#ifndef KESTRELFS_COMMON_RPC_ASIO_FWD_H_
#define KESTRELFS_COMMON_RPC_ASIO_FWD_H_

namespace boost::asio {
class io_context;
}  // namespace boost::asio

#endif  // KESTRELFS_COMMON_RPC_ASIO_FWD_H_
