// Asynchronous calls, with Asio's completion tokens. It needs the headers of Boost 1.81 or later.
#ifndef KESTRELFS_ASIO_H_
#define KESTRELFS_ASIO_H_

// Asio's headers need this one, and some releases forget it.
#include <utility>
// After <utility>.
#include <boost/asio/any_io_executor.hpp>
#include <boost/asio/associated_cancellation_slot.hpp>
#include <boost/asio/associated_executor.hpp>
#include <boost/asio/async_result.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/prefer.hpp>
#include <memory>

#include "kestrelfs/async.h"

namespace kestrelfs {

// The calls of AsyncClient. Each completes with one argument, the results of its items, on the
// token's executor, or else on the one given here. The token's cancellation slot cancels it.
// Thread-safe. It must outlive the tokens, such as use_awaitable, that have yet to start their
// call.
class AsioClient {
 public:
  AsioClient(boost::asio::any_io_executor executor, const Client& client)
      : executor_(std::move(executor)), calls_(client) {}

  template <typename Token>
  auto ReadMany(std::vector<std::string> paths, Token&& token, CallOptions options = {}) {
    return Initiate<AsyncClient::Contents, Token>(
        token, [this, paths = std::move(paths), options](auto done) mutable {
          return calls_.ReadMany(std::move(paths), std::move(done), options);
        });
  }

  template <typename Token>
  auto ReadRanges(std::vector<FileRange> ranges, Token&& token, CallOptions options = {}) {
    return Initiate<AsyncClient::Contents, Token>(
        token, [this, ranges = std::move(ranges), options](auto done) mutable {
          return calls_.ReadRanges(std::move(ranges), std::move(done), options);
        });
  }

  template <typename Token>
  auto ReadRangesInto(std::vector<FileRange> ranges, std::span<char> buffer, Token&& token,
                      CallOptions options = {}) {
    return Initiate<AsyncClient::Counts, Token>(
        token, [this, ranges = std::move(ranges), buffer, options](auto done) mutable {
          return calls_.ReadRangesInto(std::move(ranges), buffer, std::move(done), options);
        });
  }

  template <typename Token>
  auto StatMany(std::vector<std::string> paths, Token&& token, CallOptions options = {},
                StatOptions stat_options = {}) {
    return Initiate<AsyncClient::Infos, Token>(
        token, [this, paths = std::move(paths), options, stat_options](auto done) mutable {
          return calls_.StatMany(std::move(paths), stat_options, std::move(done), options);
        });
  }

  template <typename Token>
  auto WriteMany(std::vector<WriteItem> items, Token&& token, CallOptions options = {}) {
    return Initiate<AsyncClient::Statuses, Token>(
        token, [this, items = std::move(items), options](auto done) mutable {
          return calls_.WriteMany(std::move(items), std::move(done), options);
        });
  }

 private:
  template <typename Results, typename Token, typename Start>
  auto Initiate(std::remove_reference_t<Token>& token, Start start) {
    namespace asio = boost::asio;
    auto initiation = [fallback = executor_](auto handler, Start begin) {
      const auto work = asio::prefer(asio::get_associated_executor(handler, fallback),
                                     asio::execution::outstanding_work_t::tracked);
      const auto call = std::make_shared<AsyncCall>();
      auto slot = asio::get_associated_cancellation_slot(handler);
      if (slot.is_connected()) slot.assign([call](asio::cancellation_type) { call->Cancel(); });
      auto held = std::make_shared<decltype(handler)>(std::move(handler));
      *call = begin([held, work](Results results) {
        asio::post(work, [handler = std::move(*held), results = std::move(results)]() mutable {
          asio::get_associated_cancellation_slot(handler).clear();
          std::move(handler)(std::move(results));
        });
      });
    };
    return asio::async_initiate<Token, void(Results)>(initiation, token, std::move(start));
  }

  const boost::asio::any_io_executor executor_;
  AsyncClient calls_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ASIO_H_
