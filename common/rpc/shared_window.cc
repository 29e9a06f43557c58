#include "common/rpc/shared_window.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cstring>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/escaping.h"
#include "common/base/codec.h"
#include "common/base/random.h"
#include "common/base/strings.h"

namespace kestrelfs::rpc {

namespace {

constexpr size_t kSharedBytes = SharedWindow::kSlots * SharedWindow::kSlotBytes;
constexpr size_t kSecretBytes = WindowInvitation::kBytes / 2;

int NewDatagramSocket() { return socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0); }

// An abstract name. Its fixed start keeps a client from aiming a data node at another program.
sockaddr_un AddressOf(std::string_view invitation) {
  sockaddr_un address{.sun_family = AF_UNIX};
  Cat("kestrelfs-window-", absl::BytesToHexString(ToAbsl(invitation.substr(kSecretBytes))))
      .copy(address.sun_path + 1, sizeof address.sun_path - 1);
  return address;
}

// A datagram of the secret and one descriptor.
struct Parcel {
  std::array<char, kSecretBytes> secret{};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  iovec part{secret.data(), secret.size()};
  msghdr message{.msg_iov = &part,
                 .msg_iovlen = 1,
                 .msg_control = control.data(),
                 .msg_controllen = CMSG_LEN(sizeof(int))};
};

}  // namespace

std::unique_ptr<SharedWindow> SharedWindow::Map(int fd, int protection) {
  void* const memory = mmap(nullptr, kSharedBytes, protection, MAP_SHARED, fd, 0);
  if (memory == MAP_FAILED) return nullptr;
  madvise(memory, kSharedBytes, MADV_DONTFORK);
  return std::unique_ptr<SharedWindow>(new SharedWindow(static_cast<char*>(memory)));
}

SharedWindow::~SharedWindow() { munmap(memory_, kSharedBytes); }

void SharedWindow::Discard() const { madvise(memory_, kSharedBytes, MADV_REMOVE); }

std::unique_ptr<SharedWindow> SharedWindow::Offer(std::string_view invitation) {
  if (invitation.size() != WindowInvitation::kBytes) return nullptr;
  const int memory = memfd_create("kestrelfs-window", MFD_CLOEXEC | MFD_ALLOW_SEALING);
  const int sender = NewDatagramSocket();
  const absl::Cleanup close_both = [&] {
    close(memory);
    close(sender);
  };
  if (ftruncate(memory, kSharedBytes) != 0 ||
      fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0)
    return nullptr;
  std::unique_ptr<SharedWindow> window = Map(memory, PROT_READ | PROT_WRITE);
  sockaddr_un address = AddressOf(invitation);
  Parcel parcel;
  invitation.copy(parcel.secret.data(), kSecretBytes);
  parcel.message.msg_name = &address;
  parcel.message.msg_namelen = sizeof address;
  cmsghdr* const rights = CMSG_FIRSTHDR(&parcel.message);
  rights->cmsg_len = CMSG_LEN(sizeof memory);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), &memory, sizeof memory);
  if (window == nullptr || sendmsg(sender, &parcel.message, 0) < 0) return nullptr;
  return window;
}

WindowInvitation::WindowInvitation() : socket_(NewDatagramSocket()) {
  while (text_.size() < kBytes) AppendU64(text_, RandomId());
  const sockaddr_un address = AddressOf(text_);
  if (bind(socket_, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
    text_.clear();
}

WindowInvitation::~WindowInvitation() { close(socket_); }

std::unique_ptr<SharedWindow> WindowInvitation::Accept() const {
  // Anyone may send to the socket. Then the connection does without a window.
  Parcel parcel;
  if (recvmsg(socket_, &parcel.message, MSG_CMSG_CLOEXEC) < 0) return nullptr;
  const cmsghdr* const rights = CMSG_FIRSTHDR(&parcel.message);
  if (rights == nullptr || rights->cmsg_type != SCM_RIGHTS) return nullptr;
  int memory = -1;
  std::memcpy(&memory, CMSG_DATA(rights), sizeof memory);
  const absl::Cleanup close_it = [&] { close(memory); };
  const int seals = fcntl(memory, F_GET_SEALS);
  struct stat info {};
  const bool sound = text_.starts_with(std::string_view(parcel.secret.data(), kSecretBytes)) &&
                     seals > 0 && (seals & F_SEAL_SHRINK) != 0 && fstat(memory, &info) == 0 &&
                     info.st_size == kSharedBytes;
  return sound ? SharedWindow::Map(memory, PROT_READ) : nullptr;
}

}  // namespace kestrelfs::rpc
