// The two ends of a shared window, each against a peer that speaks the protocol by hand.
#include "common/rpc/shared_window.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include <thread>

#include "common/base/address.h"
#include "common/base/testing.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/test_resources.h"
#include "store/data_node.h"

namespace kestrelfs::store {

namespace {

class SharedWindowTest : public ::testing::Test {
 protected:
  SharedWindowTest() {
    map_.set_volume(1);
    map_.add_stores()->set_address(node_->address());
    Run(rpc::BlobVerb::kPut, {.id = kId, .size = kSize, .from = blob_.data()});
  }

  rpc::BlobJob Run(rpc::BlobVerb verb, rpc::BlobJob job) const {
    rpc::BlobClient(resources_.authority.credentials())
        .Run(verb, std::array{&job}, map_, std::chrono::seconds(60));
    EXPECT_TRUE(job.status.ok()) << job.status;
    return job;
  }

  static sockaddr_in Loopback(uint16_t port) {
    return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
  }

  // Short if the peer hangs up.
  static std::string Receive(int fd, size_t size) {
    std::string bytes(size, '\0');
    bytes.resize(std::max<ssize_t>(0, recv(fd, bytes.data(), size, MSG_WAITALL)));
    return bytes;
  }
  static void Send(int fd, std::string_view bytes) {
    EXPECT_EQ(send(fd, bytes.data(), bytes.size(), MSG_NOSIGNAL), std::ssize(bytes));
  }

  // As a data node of the first release, which refuses a verb that it does not know and hangs up.
  void ServeAsReleased(int fd) const {
    for (std::string bytes; !(bytes = Receive(fd, rpc::FrameHeader::kBytes)).empty();) {
      Decoder decoder(bytes);
      const rpc::FrameHeader header = rpc::FrameHeader::Read(decoder);
      std::string reply;
      AppendU32(reply, header.verb == rpc::BlobVerb::kShare ? ENOSYS : 0);
      if (header.verb == rpc::BlobVerb::kHello) Receive(fd, header.count);
      if (header.verb == rpc::BlobVerb::kGet) {
        Receive(fd, rpc::FrameItem::kBytes);
        const uint32_t crc = BlockCrc(kId, 0, {blob_});
        reply.append(rpc::kAnswerBytes, '\0').append(reinterpret_cast<const char*>(&crc), 4);
        reply += blob_;
      }
      Send(fd, reply);
      if (header.verb == rpc::BlobVerb::kShare) break;
    }
    close(fd);
  }

  static constexpr BlobId kId{1, 1};
  static constexpr uint32_t kSize = 9000;
  const std::string blob_ = testing::RandomBytes(kSize, 1);
  rpc::TestResources resources_;
  testing::TemporaryFolder folder_;
  const std::unique_ptr<DataNode> node_ = testing::Must(
      DataNode::Start({&resources_, {folder_ / "node", 1, true}, 0, {"127.0.0.1", 0}}));
  v1::ClusterMap map_;
};

TEST_F(SharedWindowTest, AClientReadsFromADataNodeThatHasNone) {
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  sockaddr_in address = Loopback(0);
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  ASSERT_TRUE(bind(listener, generic, size) == 0 && listen(listener, 2) == 0 &&
              getsockname(listener, generic, &size) == 0);
  map_.mutable_stores(0)->set_address(Cat("127.0.0.1:", ntohs(address.sin_port)));
  int connections = 0;
  std::thread server([&] {
    for (int fd = 0; (fd = accept(listener, nullptr, nullptr)) >= 0; ++connections)
      ServeAsReleased(fd);
  });
  std::string found(kSize, '\0');
  EXPECT_FALSE(
      Run(rpc::BlobVerb::kGet, {.id = kId, .size = kSize, .length = kSize, .into = found.data()})
          .shared);
  shutdown(listener, SHUT_RDWR);
  server.join();
  close(listener);
  EXPECT_TRUE(found == blob_);
  EXPECT_EQ(connections, 2);
}

TEST_F(SharedWindowTest, AWindowThatOutlivesItsConnectionIsEmptied) {
  const int fd = socket(AF_INET, SOCK_STREAM, 0);
  const sockaddr_in address = Loopback(testing::Must(Address::Parse(node_->address())).port);
  ASSERT_EQ(connect(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address), 0);
  auto call = [&](rpc::BlobVerb verb, size_t count, const std::string& body, size_t reply_bytes) {
    std::string frame;
    rpc::FrameHeader{rpc::kBlobMagic, verb, static_cast<uint32_t>(count), 0, 1}.AppendTo(frame);
    Send(fd, frame + body);
    EXPECT_EQ(Receive(fd, reply_bytes).substr(0, 4), std::string(4, '\0'));
  };
  const std::string token = resources_.authority.credentials()->token;
  call(rpc::BlobVerb::kHello, token.size(), token, 4);
  const rpc::WindowInvitation invitation;
  call(rpc::BlobVerb::kShare, invitation.text().size(), invitation.text(), 4);
  const std::unique_ptr<rpc::SharedWindow> window = invitation.Accept();
  ASSERT_NE(window, nullptr);
  std::string item;
  rpc::FrameItem{kId, 0, kSize}.AppendTo(item);
  call(rpc::BlobVerb::kGet, 1, item, 4 + rpc::kAnswerBytes + 1);
  const std::string_view shown(window->Slot(0).data() + kBlockCrcBytes, kSize);
  EXPECT_TRUE(shown == blob_);
  close(fd);
  EXPECT_TRUE(testing::Eventually([&] { return shown == std::string(kSize, '\0'); }));
}

}  // namespace

}  // namespace kestrelfs::store
