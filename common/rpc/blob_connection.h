#ifndef KESTRELFS_COMMON_RPC_BLOB_CONNECTION_H_
#define KESTRELFS_COMMON_RPC_BLOB_CONNECTION_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "common/rpc/blob_client.h"
#include "common/rpc/block_layout.h"
#include "common/rpc/shared_window.h"
#include "common/rpc/socket.h"

namespace kestrelfs::rpc {

// A client's connection to one data node, which it dials when it is needed. A BlobClient owns it,
// and only the thread that runs its context uses it, for one Run at a time.
class BlobConnection {
 public:
  BlobConnection(boost::asio::io_context& context, const security::ChannelCredentials& credentials,
                 std::string address, uint32_t store, uint64_t volume, bool shares)
      : credentials_(credentials),
        socket_(context),
        address_(std::move(address)),
        store_(store),
        volume_(volume),
        shares_(shares) {}

  // Sets the status of every job.
  Task<void> Run(BlobVerb verb, std::span<BlobJob* const> jobs);

  // Makes Run, if it is in progress, end with ETIMEDOUT.
  void TimeOut();

  // Call now and then during Run. Makes it dial again if a connection that it has taken over from
  // an earlier Run seems to lead nowhere: its greeting is unanswered, or its first frame has been
  // for `patience`.
  void CheckAlive(Duration patience);

  // Every data node takes kLabel.
  void AllowLabel() { may_label_ = !credentials_.claims.server(); }

  const std::string& address() const { return address_; }

 private:
  // How far a reply has come through the window.
  struct WindowCursor {
    size_t slots = 0;         // That it has begun.
    std::string_view unread;  // Of the last of those.
    size_t unfilled = 0;      // The bytes after that.
  };

  Task<absl::Status> Connect();
  // Succeeds too if the connection has to do without.
  Task<absl::Status> AskForWindow();
  // These return an errno if the connection is no longer usable.
  Task<int> Exchange(BlobVerb verb, std::span<BlobJob* const> jobs);
  Task<int> Tell(BlobVerb verb, std::string_view text);
  Task<int> ReceiveList(BlobJob& job, uint32_t count);
  Task<int> ReceiveProcess(BlobJob& job, uint32_t size);
  Task<int> SendBlob(const BlobJob& job, bool more);
  Task<int> ReceiveAnswers(BlobVerb verb, std::span<BlobJob* const> jobs);
  Task<int> ReceiveBlobs(std::span<BlobJob* const> jobs);
  Task<int> ReceiveThroughWindow(std::span<BlobJob* const> jobs);
  Task<int> AwaitSlot(WindowCursor& cursor);

  absl::Status Describe(const absl::Status& cause) const;

  const security::ChannelCredentials& credentials_;
  Socket socket_;
  const std::string address_;
  const uint32_t store_;
  const uint64_t volume_;
  const bool shares_;  // Whether to ask for a window.
  bool invited_ = false;
  bool may_label_ = false;
  bool labelled_ = false;
  std::unique_ptr<SharedWindow> window_;
  bool running_ = false;
  bool timed_out_ = false;
  // Whether the connection has shown, in this Run, that it still leads to the data node.
  enum class Proof { kGiven, kAwaitingGreeting, kAwaitingFrame };
  Proof proof_ = Proof::kGiven;
  Instant last_used_;
  const std::unique_ptr<char[]> margins_ =
      std::make_unique_for_overwrite<char[]>(BlockScatter::kMarginBytes);
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_BLOB_CONNECTION_H_
