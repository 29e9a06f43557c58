// A writable archive's tables, and the calls between its writers.
#include <sys/stat.h>

#include "common/base/path.h"
#include "frontends/archive/writable/leader/draft.h"
#include "tests/fuzz/targets.h"

namespace kestrelfs::fuzz {

namespace {

namespace live = archive::live;

// A store that keeps nothing.
class NullStore final : public s3::ObjectStore {
 public:
  absl::Status Put(const std::string&, std::string_view) override { return absl::OkStatus(); }
  absl::Status PutNew(const std::string&, std::string_view) override { return absl::OkStatus(); }
  absl::StatusOr<std::string> Get(const std::string&, uint64_t, uint64_t) override {
    return Error(ENOENT);
  }
  absl::Status List(const std::string&, const std::string&, const Visitor&) override {
    return absl::OkStatus();
  }
  absl::Status Delete(const std::string&) override { return absl::OkStatus(); }
  std::string UrlOf(std::string_view key) const override { return std::string(key); }
  uint64_t requests() const override { return 0; }
};

// The root, with the file "f" as inode 5, and a piece in that.
live::Edit SampleTable() {
  live::Edit table;
  table.set_directory(kRootId);
  for (const uint64_t id : {kRootId, uint64_t{5}}) {
    archive::Entry& inode = *table.add_inodes();
    inode.set_inode(id);
    inode.set_mode(id == kRootId ? S_IFDIR : S_IFREG);
    inode.set_links(1);
    inode.set_size(100);
  }
  table.mutable_inodes(1)->add_pieces()->set_length(50);
  live::Edit::Name& name = *table.add_names();
  name.set_name("f");
  name.set_inode(5);
  name.set_home(kRootId);
  name.set_type(S_IFREG);
  return table;
}

void ApplyEdits(std::string_view input) {
  live::Change change;
  if (!change.ParseFromString(std::string(input))) return;
  live::Directory directory(kRootId);
  std::vector<archive::Pack> freed;
  for (const live::Edit& edit : change.edits()) {
    if (live::IsSound(edit)) directory.Apply(edit, &freed);
  }
  const live::Edit table = directory.Save();
  Require(live::IsSound(table), "sound edits have made an unsound table");
  live::Directory again(kRootId);
  again.Apply(table);
  Require(again.bytes() == directory.bytes(), "a table's size has drifted");
}

const Registration kWritableTable(
    "writable_table",
    {ApplyEdits, [] {
       live::Change change;
       *change.add_edits() = SampleTable();
       *change.add_edits() = SampleTable();
       change.mutable_edits(1)->mutable_inodes(1)->mutable_pieces(0)->set_skip(20);
       return std::vector{change.SerializeAsString()};
     }});

void RunWritersCall(std::string_view input) {
  static live::Journal* const journal = [] {
    live::Contact contact;
    contact.set_lease_ms(1000);
    return OrDie(live::Journal::Start(*new NullStore, contact)).release();
  }();
  live::Request request;
  if (!request.ParseFromString(std::string(input))) return;
  live::LedDirectory root{live::Directory(kRootId)};
  root.table.Apply(SampleTable());
  auto find = [&](uint64_t id) { return id == kRootId ? &root : nullptr; };
  live::Reply reply;
  uint64_t next_inode = uint64_t{journal->writer()} << 32;
  live::Draft draft(request, reply, *journal, root, find, next_inode);
  if (!live::RunOperation(draft).ok()) return;
  for (const live::Edit& edit : draft.change().edits())
    Require(live::IsSound(edit), "a call has made an edit that no recovery would take");
  journal->Append(std::move(draft.change()), {});
}

const Registration kWritersCall(
    "writers_call",
    {RunWritersCall, [] {
       std::vector<live::Request> requests(4, live::RequestAt({kRootId, 5}));
       requests[0].mutable_write()->set_bytes("bytes");
       requests[1].mutable_set()->mutable_xattr()->set_name("system.posix_acl_access");
       requests[2].mutable_make()->set_name("new");
       requests[3].mutable_rename()->set_from_directory(kRootId);
       requests[3].mutable_rename()->set_from_name("f");
       requests[3].mutable_rename()->set_name("g");
       std::vector<std::string> seeds;
       seeds.reserve(requests.size());
       for (const live::Request& request : requests) seeds.push_back(request.SerializeAsString());
       return seeds;
     }});

}  // namespace

}  // namespace kestrelfs::fuzz
