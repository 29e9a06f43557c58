// Commit logs, backups and archives. A checksum would stop the fuzzer, so an input is also tried
// inside a good one.
#include <archive.h>
#include <archive_entry.h>
#include <fcntl.h>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/kv/commit_log.h"
#include "common/kv/tree_page.h"
#include "tests/fuzz/targets.h"
#include "tools/admin/backup_file.h"
#include "tools/transfer/formats/inflate64.h"
#include "tools/transfer/path_resolver.h"
#include "tools/transfer/source.h"

namespace kestrelfs::fuzz {

namespace {

const Registration kTreePage(
    "tree_page", {[](std::string_view input) {
                    const kv::TreePage page(input);
                    for (size_t i = 0; i <= page.size(); ++i) {
                      const size_t found = page.Find(page.KeyAt(i));
                      Require(found == 0 || found < page.size(), "a node is beyond its page");
                      page.is_branch() ? void(page.ChildAt(found)) : void(page.OverflowAt(found));
                    }
                  },
                  [] {
                    return std::vector{std::string(
                        "\7\0\0\0\0\0\0\0\0\0\2\0\22\0\22\0\22\0\1\0\0\0\0\0\1\0kv", 28)};
                  }});

const Registration kCommitLog(
    "commit_log", {[](std::string_view input) {
                     std::string framed = EncodeU64(1);
                     AppendU32(framed, Crc32c(input, Crc32c(EncodeU64Pair(1, 0))));
                     AppendU32(framed, input.size());
                     for (const std::string& log : {std::string(input), framed.append(input)}) {
                       kv::Changes changes(3);
                       kv::CommitLog(OrDie(LocalFile::Open(MemoryFile(log).path(), O_RDONLY)))
                           .Replay(1, changes)
                           .IgnoreError();
                     }
                   },
                   [] {
                     return std::vector{std::string(
                         "\0\0\0\1\0\0\0\1\0\0\0\2kvv\0\0\0\2\0\0\0\1\xff\xff\xff\xffk", 28)};
                   }});

std::string BackupAround(std::string_view body) {
  v1::BackupRecord start;
  start.mutable_start();
  std::string bytes("KFSBACKP\0\0\0\1", 12);
  uint64_t number = 0;
  for (const std::string& record : {start.SerializeAsString(), std::string(body)}) {
    AppendU32(bytes, record.size());
    AppendU32(bytes, Crc32c(record, Crc32c(EncodeU64(number++))));
    bytes += record;
  }
  return bytes;
}

const Registration kBackup(
    "backup", {[](std::string_view input) {
                 for (const std::string& bytes : {std::string(input), BackupAround(input)})
                   VerifyBackup(MemoryFile(bytes).path()).IgnoreError();
               },
               [] {
                 v1::BackupRecord end;
                 end.set_end(1);
                 return std::vector{end.SerializeAsString(), BackupAround(end.SerializeAsString())};
               }});

// A little input may stand for any amount of output.
absl::Status ReadSome(const transfer::Reader& read) {
  std::string buffer(1 << 16, '\0');
  for (int step = 0; step < 16; ++step) {
    KFS_ASSIGN_OR_RETURN(const size_t count, read(buffer));
    if (count < buffer.size()) return absl::OkStatus();
  }
  return Error(EFBIG);
}

const Registration kInflate64(
    "inflate64",
    {[](std::string_view input) {
       transfer::Inflate64 inflater([&](std::span<char> buffer) -> absl::StatusOr<size_t> {
         const size_t count = input.copy(buffer.data(), buffer.size());
         input.remove_prefix(count);
         return count;
       });
       ReadSome([&](std::span<char> buffer) { return inflater.Read(buffer); }).IgnoreError();
     },
     [] {
       return std::vector{std::string("\1\1\0\xfe\xffx", 6), std::string("\x4b\x4c\x44\x02\0", 5),
                          std::string("\x05\xe0\x01\x04\0\0\0\x80\x20", 9)};
     }});

std::string MakeArchive(int (*format)(archive*), int (*filter)(archive*)) {
  const MemoryFile file("");
  archive* const out = archive_write_new();
  format(out);
  filter(out);
  archive_write_set_bytes_in_last_block(out, 1);
  archive_write_open_filename(out, file.path().c_str());
  for (const auto& [name, mode] : {std::pair{"d", S_IFDIR}, {"l", S_IFLNK}, {"l/f", S_IFREG}}) {
    archive_entry* const entry = archive_entry_new();
    archive_entry_set_pathname(entry, name);
    archive_entry_set_mode(entry, mode | 0755);
    archive_entry_set_size(entry, mode == S_IFREG ? 4 : 0);
    if (mode == S_IFLNK) archive_entry_set_symlink(entry, "d");
    archive_write_header(out, entry);
    if (mode == S_IFREG) archive_write_data(out, "data", 4);
    archive_entry_free(entry);
  }
  archive_write_free(out);
  return file.contents();
}

const Registration kArchive(
    "archive", {[](std::string_view input) {
                  const MemoryFile file(input);
                  const auto names = OrDie(transfer::NameDecoder::Make(""));
                  const auto in = transfer::InputFile::Open(file.path());
                  if (!in.ok()) return;
                  const auto source = transfer::LooksLikeZip((*in)->start())
                                          ? transfer::OpenZip(**in, *names)
                                          : transfer::OpenTar(**in, *names);
                  if (!source.ok()) return;
                  transfer::PathResolver resolver;
                  (*source)
                      ->ForEach([&](const transfer::Entry& entry, const transfer::Reader& read) {
                        KFS_ASSIGN_OR_RETURN(const std::string place, resolver.Resolve(entry.name));
                        Require(Cat("/", place, "/").find("/../") == std::string::npos &&
                                    !place.starts_with('/'),
                                "an entry lands outside");
                        resolver.SetSymlink(place, S_ISLNK(entry.mode) ? entry.link : "");
                        return S_ISREG(entry.mode) && !entry.is_hard_link() ? ReadSome(read)
                                                                            : absl::OkStatus();
                      })
                      .IgnoreError();
                },
                [] {
                  return std::vector{
                      MakeArchive(archive_write_set_format_ustar, archive_write_add_filter_none),
                      MakeArchive(archive_write_set_format_pax, archive_write_add_filter_gzip),
                      MakeArchive(archive_write_set_format_zip, archive_write_add_filter_none)};
                }});

// Bytes in memory, which it borrows, in the place of an object.
class MemoryInput final : public transfer::RandomInput {
 public:
  explicit MemoryInput(std::string_view bytes) : bytes_(bytes) {}

  const std::string& name() const override { return name_; }
  std::string_view start() const override { return bytes_; }
  uint64_t size() const override { return bytes_.size(); }
  absl::StatusOr<std::string_view> At(uint64_t offset) override {
    return bytes_.substr(std::min(offset, size()), 700);
  }

 private:
  const std::string_view bytes_;
  const std::string name_ = "memory";
};

void LocateMembers(std::string_view bytes) {
  MemoryInput input(bytes);
  const auto names = OrDie(transfer::NameDecoder::Make(""));
  const auto source = transfer::LooksLikeZip(bytes) ? transfer::OpenZipAt(input, *names, true)
                                                    : transfer::LocateInTar(input, *names);
  auto check = [&](const transfer::Entry& entry, const transfer::Reader&) {
    Require(!S_ISREG(entry.mode) || !entry.offset ||
                (*entry.offset <= bytes.size() && entry.size <= bytes.size() - *entry.offset),
            "a member lies outside its shard");
    return absl::OkStatus();
  };
  if (source.ok()) (*source)->ForEach(check).IgnoreError();
}

const Registration kLinkedShard("linked_shard",
                                {LocateMembers, [] {
                                   auto stored_zip = [](archive* out) {
                                     archive_write_set_format_zip(out);
                                     return archive_write_zip_set_compression_store(out);
                                   };
                                   return std::vector{
                                       MakeArchive(archive_write_set_format_pax,
                                                   archive_write_add_filter_none),
                                       MakeArchive(+stored_zip, archive_write_add_filter_none)};
                                 }});

}  // namespace

}  // namespace kestrelfs::fuzz
