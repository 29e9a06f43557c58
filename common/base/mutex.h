#ifndef KESTRELFS_COMMON_BASE_MUTEX_H_
#define KESTRELFS_COMMON_BASE_MUTEX_H_

#include <pthread.h>

namespace kestrelfs {

// As std::shared_mutex, except that a stream of readers cannot starve a writer. A thread must not
// take it twice.
// NOLINTBEGIN(readability-identifier-naming)
class SharedMutex {
 public:
  SharedMutex() = default;
  SharedMutex(const SharedMutex&) = delete;
  SharedMutex& operator=(const SharedMutex&) = delete;

  void lock() { pthread_rwlock_wrlock(&lock_); }
  void unlock() { pthread_rwlock_unlock(&lock_); }
  void lock_shared() { pthread_rwlock_rdlock(&lock_); }
  void unlock_shared() { pthread_rwlock_unlock(&lock_); }

 private:
  pthread_rwlock_t lock_ = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
};
// NOLINTEND(readability-identifier-naming)

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_MUTEX_H_
