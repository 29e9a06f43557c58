// What comes over a socket, to real servers and clients in this process.
#include <arpa/inet.h>
#include <sys/socket.h>

#include <csignal>
#include <filesystem>
#include <thread>

#include "common/base/codec.h"
#include "common/base/random.h"
#include "common/http/conversation.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/event_loop.h"
#include "common/rpc/round.h"
#include "common/security/token.h"
#include "tests/fuzz/targets.h"
#include "tools/embedded/embedded_cluster.h"

namespace kestrelfs::fuzz {

namespace {

sockaddr_in Loopback(uint16_t port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

// Sends the bytes, takes all that comes back, and closes the socket.
void Talk(int fd, std::string_view bytes) {
  send(fd, bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
  shutdown(fd, SHUT_WR);
  for (std::string ignored(1 << 16, '\0'); recv(fd, ignored.data(), ignored.size(), 0) > 0;) {
  }
  const linger at_once{1, 0};  // Or the ports would run out.
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
  close(fd);
}

// A volume, and a user who may do anything in it but administer it. The first target that needs it
// starts it, and all inputs share it until the process ends.
struct LiveVolume {
  static LiveVolume& Get() {
    static LiveVolume volume;
    return volume;
  }

  LiveVolume() {
    std::signal(SIGPIPE, SIG_IGN);
    setenv("XDG_CONFIG_HOME", folder.c_str(), 1);
    cluster = OrDie(embedded::EmbeddedCluster::Start(
        resources, {.folder = folder, .listen = "127.0.0.1:0", .mnodes = 2}));
    credentials = OrDie(
        security::ChannelCredentials::From(security::SignToken(resources.authority.key(), {})));
    coordinator.emplace(
        loop, rpc::Channel::Target{cluster->address(), rpc::kCoordinatorMethod, credentials});
    v1::Op get_map;
    get_map.mutable_get_map();
    map = rpc::Call(*coordinator, get_map, Now() + kDefaultTimeout)->map();
    mnode.emplace(loop,
                  rpc::Channel::Target{map.groups(0).primary(), rpc::kMNodeMethod, credentials});
  }

  ~LiveVolume() {
    cluster.reset();
    std::filesystem::remove_all(folder);
  }

  const std::string folder =
      std::filesystem::temp_directory_path() / Cat("kestrelfs-fuzz-", RandomId());
  rpc::ServerResources resources;
  std::unique_ptr<embedded::EmbeddedCluster> cluster;
  security::ChannelCredentialsPtr credentials;
  rpc::EventLoop loop;
  std::optional<rpc::Channel> coordinator;
  std::optional<rpc::Channel> mnode;
  v1::ClusterMap map;
};

const Registration kRequest(
    "request", {[](std::string_view input) {
                  v1::Request request;
                  if (!request.ParseFromArray(input.data(), static_cast<int>(input.size()))) return;
                  LiveVolume& volume = LiveVolume::Get();
                  for (v1::Op& op : *request.mutable_ops()) {
                    for (rpc::Channel* server : {&*volume.mnode, &*volume.coordinator}) {
                      const rpc::ResultPtr result =
                          rpc::Call(*server, op, Now() + std::chrono::seconds(5));
                      // The next one gets further with genuine grants.
                      if (!op.has_handle() && result->has_key()) {
                        v1::Handle& handle = *request.mutable_ops()->rbegin()->mutable_handle();
                        *handle.mutable_key() = result->key();
                        *handle.mutable_grants() = result->grants();
                        handle.set_inode_id(result->inode().id());
                      }
                    }
                  }
                },
                [] {
                  v1::Request names;
                  auto add = [](v1::Request& request, const char* path) -> v1::Op& {
                    request.add_ops()->set_path(path);
                    return *request.mutable_ops()->rbegin();
                  };
                  add(names, "/d").mutable_mkdir()->mutable_mode()->set_permissions(0755);
                  add(names, "/d/l").mutable_symlink()->set_target("../d");
                  add(names, "/d/l").mutable_link()->set_new_path("/h");
                  add(names, "/d").mutable_list()->set_with_inodes(true);
                  add(names, "/d").mutable_rename()->set_new_path("/e");
                  add(names, "/e").mutable_set_attr()->mutable_xattr()->set_name("user.x");
                  v1::Request file;
                  v1::OpenOp& open = *add(file, "/f").mutable_open();
                  open.set_create(true);
                  open.set_write(true);
                  v1::CommitOp::Write& write = *add(file, "").mutable_commit()->add_writes();
                  write.set_length(5);
                  write.mutable_blob()->set_size(5);
                  write.mutable_blob()->add_stores(0);
                  v1::Request clones;
                  add(clones, "/").mutable_catalog()->mutable_take()->set_name("s");
                  clones.mutable_ops(0)->mutable_catalog()->mutable_take()->set_nonce(1);
                  add(clones, "/.snapshots/s").mutable_list()->set_brief(true);
                  add(clones, "/c").mutable_clone()->mutable_node();
                  add(clones, "/c").mutable_clone()->mutable_children();
                  add(clones, "/f").mutable_open()->set_create(true);
                  add(clones, "").mutable_clone()->mutable_range()->set_length(9);
                  return std::vector{names.SerializeAsString(), file.SerializeAsString(),
                                     clones.SerializeAsString()};
                }});

// A link may name any bucket. Its requests go to a closed port of this machine.
bool ConfineLinks() {
  for (const auto& [name, value] :
       {std::pair("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:1"), std::pair("AWS_MAX_ATTEMPTS", "1"),
        std::pair("AWS_NO_SIGN_REQUEST", "true"), std::pair("AWS_CONFIG_FILE", "/dev/null"),
        std::pair("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"), std::pair("no_proxy", "*")})
    setenv(name, value, /*replace=*/1);
  return true;
}

// An input is a verb, a count, and the rest of a frame.
const Registration kBlobFrame(
    "blob_frame", {[](std::string_view input) {
                     [[maybe_unused]] static const bool confined = ConfineLinks();
                     const LiveVolume& volume = LiveVolume::Get();
                     std::string frames;
                     rpc::FrameHeader{rpc::kBlobMagic, rpc::BlobVerb::kHello,
                                      static_cast<uint32_t>(volume.credentials->token.size()), 0,
                                      volume.map.volume()}
                         .AppendTo(frames);
                     frames += volume.credentials->token;
                     Decoder fields(input);
                     rpc::FrameHeader{rpc::kBlobMagic, static_cast<rpc::BlobVerb>(fields.U32()),
                                      fields.U32(), 0, volume.map.volume()}
                         .AppendTo(frames);
                     const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
                     const sockaddr_in store =
                         Loopback(OrDie(Address::Parse(volume.map.stores(0).address())).port);
                     Require(
                         connect(fd, reinterpret_cast<const sockaddr*>(&store), sizeof store) == 0,
                         "the data node has stopped listening");
                     Talk(fd, frames.append(fields.rest()));
                   },
                   [] {
                     std::vector<std::string> seeds;
                     for (const uint32_t verb : {1, 2, 3, 5}) {
                       std::string& seed = seeds.emplace_back(EncodeU64(uint64_t{verb} << 32 | 1));
                       rpc::FrameItem{{0, 1}, 0, 4}.AppendTo(seed);
                       const uint32_t crc = BlockCrc({0, 1}, 0, {"data"});
                       seed.append(reinterpret_cast<const char*>(&crc), sizeof crc).append("data");
                     }
                     const std::string link = "\n\1b\22\1k\32\1e \4\60\4";
                     std::string& linked = seeds.emplace_back(EncodeU64(uint64_t{16} << 32 | 1));
                     rpc::FrameItem{{0, 1}, 0, 4}.AppendTo(linked);
                     AppendU32(linked, link.size() + sizeof(uint32_t));
                     AppendU32(linked, link.size());
                     linked += link;
                     return seeds;
                   }});

// Runs `client` against a server that says `answer`, whatever it is asked.
void Answering(std::string_view answer,
               absl::FunctionRef<void(const std::string& address)> client) {
  const int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  sockaddr_in place = Loopback(0);
  socklen_t size = sizeof place;
  auto* const generic = reinterpret_cast<sockaddr*>(&place);
  Require(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
              getsockname(listener, generic, &size) == 0,
          "cannot listen");
  std::thread server([&] { Talk(accept(listener, nullptr, nullptr), answer); });
  client(Cat("127.0.0.1:", ntohs(place.sin_port)));
  server.join();
  close(listener);
}

const Registration kGrpcReply(
    "grpc_reply",
    {[](std::string_view input) {
       // HTTP/2's settings, a status of 200, and a frame of data.
       std::string frames(
           "\0\0\0\4\0\0\0\0\0"
           "\0\0\1\1\4\0\0\0\1\x88",
           19);
       AppendU32(frames, input.size() << 8);
       frames.append("\0\0\0\0\1", 5).append(input);
       Answering(frames, [](const std::string& address) {
         static auto* const loop = new rpc::EventLoop;
         rpc::Channel channel(
             *loop, {address, rpc::kMNodeMethod, std::make_shared<security::ChannelCredentials>()});
         rpc::Call(channel, {}, Now() + std::chrono::seconds(1));
       });
     },
     [] { return std::vector{std::string("\0\0\0\0\4\x0a\2\x10\2", 9)}; }});

const Registration kBlobReply(
    "blob_reply", {[](std::string_view input) {
                     for (const rpc::BlobVerb verb :
                          {rpc::BlobVerb::kGet, rpc::BlobVerb::kList, rpc::BlobVerb::kUsage}) {
                       // Yes to the greeting, no to shared memory, and yes to the frame.
                       std::string start(4, '\0');
                       if (verb == rpc::BlobVerb::kGet) AppendU32(start, EOPNOTSUPP);
                       AppendU32(start, 0);
                       Answering(Cat(start, input), [&](const std::string& address) {
                         v1::ClusterMap map;
                         map.add_stores()->set_address(address);
                         std::string bytes(3, '\0');
                         rpc::StoreUsage usage;
                         std::vector<rpc::FrameItem> listed;
                         rpc::BlobJob job{.size = 5,
                                          .offset = 1,
                                          .length = 3,
                                          .into = bytes.data(),
                                          .usage = &usage,
                                          .listed = &listed};
                         rpc::BlobClient(std::make_shared<security::ChannelCredentials>())
                             .Run(verb, std::array{&job}, map, std::chrono::seconds(1));
                       });
                     }
                   },
                   [] { return std::vector{EncodeU64(1) + std::string(64, 'x')}; }});

const Registration kHttp(
    "http", {[](std::string_view input) {
               std::array<int, 2> ends;
               Require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0,
                       "no sockets");
               std::thread client([&] { Talk(ends[0], input); });
               auto echo = [](http::Exchange& exchange) {
                 std::string body(7, '\0');
                 while (exchange.Read(body).value_or(0) == body.size()) {
                 }
                 exchange.Respond(200, exchange.request().headers, body);
               };
               http::Converse(ends[1], nullptr, echo, [](bool) { return true; });
               close(ends[1]);
               client.join();
             },
             [] {
               return std::vector<std::string>{
                   "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\nPUT /b HTTP/1.1\r\nExpect: "
                   "100-continue\r\nContent-Length: 9\r\n\r\n123456789",
                   "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n9\r\n123456789\r\n0\r\nA: "
                   "b\r\n\r\n"};
             }});

}  // namespace

}  // namespace kestrelfs::fuzz
