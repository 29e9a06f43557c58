// ls, cat and gc, for an archive.
#include <nlohmann/json.hpp>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/archive.h"
#include "frontends/archive/writable/collector.h"
#include "tools/cli/commands.h"
#include "tools/cli/files/entry_printer.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

absl::Status ListOneArchive(const std::string& url, const Arguments& arguments,
                            EntryPrinter& printer) {
  KFS_ASSIGN_OR_RETURN(const auto opened, archive::Archive::Open(url));
  const absl::StatusOr<archive::Archive::Found> top =
      opened->Find(opened->inner_path(), /*follow_symlinks=*/false);
  KFS_RETURN_IF_ERROR(Annotate(top.status(), Quote(url)));
  auto print = [&](const std::string& path, const archive::Entry& entry) {
    printer.Print(path, arguments.recursive ? path : entry.name(), entry.mode(),
                  archive::InfoOf(path, entry), entry.link_target());
  };
  if (!S_ISDIR(top->entry.mode())) {
    print(top->path, top->entry);
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const auto directories,
                       arguments.recursive ? opened->DirectoriesFrom(*top) : std::vector{*top});
  std::vector<std::string> paths;
  paths.reserve(directories.size());
  for (const archive::Archive::Found& directory : directories) paths.push_back(directory.path);
  return opened->ForEachTable(paths, [&](const archive::Table& table) {
    for (const archive::Entry& entry : table.entries()) {
      if (!entry.name().empty()) print(JoinPath(table.path(), entry.name()), entry);
    }
    return absl::OkStatus();
  });
}

absl::Status PrintArchivedFile(const std::string& url) {
  KFS_ASSIGN_OR_RETURN(const auto opened, archive::Archive::Open(url));
  const absl::StatusOr<archive::Archive::Found> file =
      opened->Find(opened->inner_path(), /*follow_symlinks=*/true);
  KFS_RETURN_IF_ERROR(Annotate(file.status(), Quote(url)));
  std::string buffer(kArchivePieceBytes, '\0');
  for (uint64_t at = 0; std::ferror(stdout) == 0; at += buffer.size()) {
    const absl::StatusOr<size_t> count = opened->Read(file->entry, at, buffer);
    KFS_RETURN_IF_ERROR(Annotate(count.status(), Quote(url)));
    if (std::fwrite(buffer.data(), 1, *count, stdout) < buffer.size()) break;
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status ListArchive(Invocation& invocation) {
  EntryPrinter printer(invocation.arguments());
  for (const std::string& url : invocation.arguments().paths)
    invocation.Report(ListOneArchive(url, invocation.arguments(), printer));
  printer.Finish();
  return absl::OkStatus();
}

absl::Status ConcatenateFromArchive(Invocation& invocation) {
  for (const std::string& url : invocation.arguments().paths)
    invocation.Report(PrintArchivedFile(url));
  return absl::OkStatus();
}

absl::Status CollectInArchive(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  if (!s3::ObjectStore::IsUrl(arguments.paths.front()))
    return invocation.WrongUsage("gc takes an archive's s3:// or file:// URL, or nothing");
  KFS_ASSIGN_OR_RETURN(const auto collected,
                       archive::live::CollectUnused(arguments.paths.front(), arguments.dry_run));
  if (arguments.json) {
    PrintJson({{"objects", collected.objects}, {"bytes", collected.bytes}});
  } else {
    PrintLine(Cat(arguments.dry_run ? "would reclaim " : "reclaimed ", collected.objects,
                  " objects, ", HumanBytes(collected.bytes)));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
