#include "common/rpc/event_loop.h"

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>
#include <utility>

#include "common/rpc/grpc_stream.h"
#include "common/threads/signals.h"
#include "common/threads/tuning.h"

namespace kestrelfs::rpc {

EventLoop::EventLoop() : context_(std::make_unique<boost::asio::io_context>(1)) {
  const sigset_t previous = BlockOutsideSignals();
  thread_ = std::thread([this] {
    pthread_setname_np(pthread_self(), "kestrelfs-io");
    LetWorkPileUp();
    const auto guard = boost::asio::make_work_guard(*context_);
    const CrashStack stack;
    context_->run();
  });
  pthread_sigmask(SIG_SETMASK, &previous, nullptr);
}

EventLoop::~EventLoop() { Stop(); }

std::shared_ptr<Stream> EventLoop::Open(Target target, size_t max_ops) {
  return NewGrpcStream(*context_, std::move(target), max_ops);
}

void EventLoop::Every(Duration pause, std::function<void()> chore) {
  After(pause, [this, pause, chore = std::move(chore)]() mutable {
    chore();
    Every(pause, std::move(chore));
  });
}

void EventLoop::After(Duration pause, std::function<void()> chore) {
  auto timer = std::make_shared<boost::asio::steady_timer>(*context_, pause);
  timer->async_wait([timer, chore = std::move(chore)](auto) { chore(); });
}

void EventLoop::Stop() {
  context_->stop();
  if (thread_.joinable()) thread_.join();
}

}  // namespace kestrelfs::rpc
