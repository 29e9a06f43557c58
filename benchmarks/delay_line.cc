// Makes a network device that hands each packet back to the kernel after a delay. Many kernels of
// virtual machines lack netem, which would do the same.
//
//   delay_line DEVICE MICROSECONDS
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <deque>
#include <iostream>
#include <memory>
#include <vector>

#include "absl/strings/numbers.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"

namespace kestrelfs::benchmarks {

namespace {

constexpr size_t kPacketBytes = 65 * kKiB;
// Later packets wait in the device's own queue, and are lost when that is full.
constexpr size_t kMaxDelayedPackets = 16384;

struct DelayedPacket {
  Instant due;
  std::unique_ptr<char[]> bytes;
  size_t size = 0;
};

// As on loopback, packets keep their full size and get no checksums.
int OpenDevice(std::string_view name) {
  const int device = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR;
  Require(ioctl(device, TUNSETIFF, &request) == 0 &&
              ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4) == 0,
          "cannot make a TUN device");
  return device;
}

[[noreturn]] void Reflect(int device, Duration delay) {
  prctl(PR_SET_TIMERSLACK, 1);
  std::deque<DelayedPacket> line;
  std::vector<std::unique_ptr<char[]>> spare;
  for (;;) {
    for (; !line.empty() && line.front().due <= Now(); line.pop_front()) {
      std::ignore = write(device, line.front().bytes.get(), line.front().size);
      spare.push_back(std::move(line.front().bytes));
    }
    if (spare.empty()) spare.push_back(std::make_unique_for_overwrite<char[]>(kPacketBytes));
    const bool room = line.size() < kMaxDelayedPackets;
    if (const ssize_t size = room ? read(device, spare.back().get(), kPacketBytes) : 0; size > 0) {
      line.push_back({Now() + delay, std::move(spare.back()), static_cast<size_t>(size)});
      spare.pop_back();
      continue;
    }
    pollfd input{.fd = device, .events = POLLIN};
    const timespec pause =
        ToTimespec(line.empty() ? Duration() : std::max(Duration(), line.front().due - Now()));
    ppoll(&input, room ? 1 : 0, line.empty() ? nullptr : &pause, nullptr);
  }
}

}  // namespace

}  // namespace kestrelfs::benchmarks

int main(int argc, char** argv) {
  uint32_t microseconds = 0;
  if (argc != 3 || !absl::SimpleAtoi(argv[2], &microseconds)) {
    std::cerr << "Usage: delay_line DEVICE MICROSECONDS\n";
    return 2;
  }
  const int device = kestrelfs::benchmarks::OpenDevice(argv[1]);
  std::cout << "ready\n" << std::flush;
  kestrelfs::benchmarks::Reflect(device, std::chrono::microseconds(microseconds));
}
