// What all parts of a writer share.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CALLS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CALLS_H_

#include <functional>
#include <string>

#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/base/time.h"
#include "frontends/archive/tables/layout.h"
#include "proto/writable/peers.pb.h"

namespace kestrelfs::archive::live {

using Found = v1::writable::Found;
using Holder = v1::writable::Holder;
using Reply = v1::writable::Reply;
using Request = v1::writable::Request;

// The errnos after which a call is tried again. No user sees them.
inline constexpr int kNotLeader = EREMOTE;
inline constexpr int kLeads = EISCONN;
inline constexpr int kNotYet = EAGAIN;
inline constexpr int kLeaseInTheWay = EBUSY;
inline constexpr int kFenced = EOWNERDEAD;
// A write names an object that this writer stored before it was fenced off, which may be gone.
inline constexpr int kStoreAgain = ECANCELED;
inline constexpr int kFileChanged = EREMCHG;

// How often a writer tells the leaders of the files that it has open and does not use.
inline constexpr std::chrono::seconds kStayOpenInterval{5};

// Where an inode lives.
struct Place {
  uint64_t home = 0;
  uint64_t inode = 0;
};

inline Place PlaceOf(const Found& found) { return {found.home(), found.inode()}; }

inline Request RequestAt(Place place) {
  Request request;
  request.set_directory(place.home);
  request.set_inode(place.inode);
  return request;
}

// A forwarded write gives its file the version `token + leader`, so that its sender can tell.
inline bool IsVersionOf(const Request& write, uint64_t version) {
  return version - write.token() < kWriterIds;
}

inline uint32_t WholeMillis(Duration time) {
  return std::chrono::floor<std::chrono::milliseconds>(std::max(time, Duration(0))).count();
}

struct WriterOptions {
  // For the other writers. They are told all of the machine's addresses, unless one is given.
  Address listen{"0.0.0.0", 0};
  std::string advertise;  // HOST or HOST:PORT.
  Duration lease = kDefaultWriterLease;
  Duration timeout = kDefaultTimeout;
  bool sync = false;  // Each change is committed before its call returns.
  // A call runs this on its own thread, before it waits for the network or for another call.
  std::function<void()> before_waiting = [] {};
  // Takes the failures that no call is there to return.
  std::function<void(const std::string&)> log = [](const std::string&) {};
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CALLS_H_
