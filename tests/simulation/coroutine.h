#ifndef KESTRELFS_TESTS_SIMULATION_COROUTINE_H_
#define KESTRELFS_TESTS_SIMULATION_COROUTINE_H_

#include <boost/context/fiber.hpp>
#include <functional>

namespace kestrelfs::simulation {

// A function that runs on a stack of its own, and can hand control back in the middle. It must have
// returned before this is destroyed.
class Coroutine {
 public:
  explicit Coroutine(std::function<void()> body);

  // Runs it until it calls Suspend or returns.
  void Resume();
  void Suspend();

 private:
  boost::context::fiber inside_;
  boost::context::fiber outside_;
  // For AddressSanitizer, which must be told of each switch.
  boost::context::stack_context stack_;
  const void* outer_bottom_ = nullptr;
  size_t outer_size_ = 0;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_COROUTINE_H_
