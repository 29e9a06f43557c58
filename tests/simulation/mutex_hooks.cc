// The linker puts these in place of the calls on mutexes. A simulated thread then lets the others
// run while it waits for one, and the product's Mutex needs to know nothing of simulations.
#include <pthread.h>

#include "tests/simulation/simulator.h"

namespace kestrelfs::simulation {

namespace {

template <typename Lock>
int TakeLock(Lock* lock, int (*take)(Lock*), int (*try_to_take)(Lock*)) {
  Simulator* const simulator = Simulator::Running();
  if (simulator == nullptr) return take(lock);
  simulator->MaybePreempt();
  while (try_to_take(lock) != 0) simulator->WaitForLock(lock);
  return 0;
}

// It never gives the turn up, so a CondVar can release its mutex and wait in one step.
template <typename Lock>
int ReleaseLock(Lock* lock, int (*release)(Lock*)) {
  if (Simulator* const simulator = Simulator::Running()) simulator->NoteUnlock(lock);
  return release(lock);
}

}  // namespace

int RealLock(pthread_mutex_t* lock) asm("__real_pthread_mutex_lock");
int RealUnlock(pthread_mutex_t* lock) asm("__real_pthread_mutex_unlock");
int RealLock(pthread_rwlock_t* lock) asm("__real_pthread_rwlock_wrlock");
int RealShare(pthread_rwlock_t* lock) asm("__real_pthread_rwlock_rdlock");
int RealUnlock(pthread_rwlock_t* lock) asm("__real_pthread_rwlock_unlock");

int HookLock(pthread_mutex_t* lock) asm("__wrap_pthread_mutex_lock");
int HookUnlock(pthread_mutex_t* lock) asm("__wrap_pthread_mutex_unlock");
int HookLock(pthread_rwlock_t* lock) asm("__wrap_pthread_rwlock_wrlock");
int HookShare(pthread_rwlock_t* lock) asm("__wrap_pthread_rwlock_rdlock");
int HookUnlock(pthread_rwlock_t* lock) asm("__wrap_pthread_rwlock_unlock");

int HookLock(pthread_mutex_t* lock) { return TakeLock(lock, RealLock, pthread_mutex_trylock); }
int HookUnlock(pthread_mutex_t* lock) { return ReleaseLock(lock, RealUnlock); }
int HookLock(pthread_rwlock_t* lock) { return TakeLock(lock, RealLock, pthread_rwlock_trywrlock); }
int HookShare(pthread_rwlock_t* lock) {
  return TakeLock(lock, RealShare, pthread_rwlock_tryrdlock);
}
int HookUnlock(pthread_rwlock_t* lock) { return ReleaseLock(lock, RealUnlock); }

}  // namespace kestrelfs::simulation
