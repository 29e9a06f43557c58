// Listing. Every MNode has a share of each directory, and sends it sorted, a page at a time.
#include "libfs/namespace/client_list.h"

#include <algorithm>
#include <iterator>
#include <list>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/file/background.h"
#include "libfs/namespace/anchors.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/exact_directories.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"
#include "libfs/transport/pin_guess.h"

namespace kestrelfs {

namespace {

// Bounds the entries that one round brings, over all directories and MNodes.
constexpr size_t kRoundItems = 64 * kKiB;
constexpr size_t kMinPageItems = 32;
// A sorted walk keeps what it has listed until its turn comes, so its rounds are smaller. It lists
// the directories among so many of the next entries.
constexpr size_t kSortedRoundItems = 16 * kKiB;
constexpr size_t kSortedLookAhead = 4 * kKiB;

// See v1::ListOp for all but the first.
enum class ListMode { kWhole, kBrief, kSurvey, kUnlinking };

bool IsBrief(ListMode mode) { return mode == ListMode::kBrief || mode == ListMode::kSurvey; }

// The progress of one directory's listing. It belongs to one round at a time, and so to one thread.
struct Listing {
  std::string path;
  DirCursor cursor;
  ListMode mode = ListMode::kWhole;
  libfs::MismatchBackoff backoff;
  bool spread = false;  // Whatever the map seems to say of its pin.
  // Of the last round.
  std::optional<TreeSize> own_files;  // With the first page of a brief listing.
  std::vector<DirEntry> entries;
  absl::Status status;
  // Of the entries, those whose infos are not yet whole, with their items. Those point into the
  // replies, which last only for the round.
  std::vector<std::pair<size_t, const v1::Listing::Item*>> incomplete;
};

// Takes the names up to the first point past which some MNode has more. If the pages do not agree
// on what they list, it takes none, and the next round asks again.
absl::Status MergePages(const libfs::Context& context, const libfs::Batch& batch, size_t first,
                        uint32_t groups, bool pinned, Listing& listed) {
  const v1::Listing& sample = batch.result(first)->listing();
  const std::string* cutoff = nullptr;
  if (pinned && !sample.whole()) {
    listed.spread = true;
    return batch.result(first)->error() == libfs::kGroupIsGone ? absl::OkStatus()
                                                               : batch.status(first);
  }
  KFS_ASSIGN_OR_RETURN(const bool agree, pinned ? true : batch.AddsUp(first, groups));
  KFS_RETURN_IF_ERROR(libfs::About(listed.path, listed.backoff.Note(!agree)));
  if (!agree) return absl::OkStatus();
  for (size_t i = first; i < first + groups; ++i) {
    const v1::Listing& page = batch.result(i)->listing();
    if (page.directory() != sample.directory() || page.unlinking()) return absl::OkStatus();
    if (!page.more() || page.items().empty()) continue;
    const std::string& last = page.items().rbegin()->name();
    if (cutoff == nullptr || last < *cutoff) cutoff = &last;
  }
  if (listed.cursor.directory != 0 && listed.cursor.directory != sample.directory()) {
    return libfs::About(listed.path,
                        Error(ESTALE, "the directory was replaced while it was being listed"));
  }
  std::vector<const v1::Listing::Item*> items;
  for (size_t i = first; i < first + groups; ++i) {
    const auto merged = static_cast<ptrdiff_t>(items.size());
    for (const v1::Listing::Item& item : batch.result(i)->listing().items()) {
      if (cutoff == nullptr || item.name() <= *cutoff) items.push_back(&item);
    }
    std::inplace_merge(items.begin(), items.begin() + merged, items.end(),
                       [](const auto* a, const auto* b) { return a->name() < b->name(); });
  }
  const bool brief = IsBrief(listed.mode);
  if (brief && listed.cursor.after.empty()) {
    TreeSize& own = listed.own_files.emplace();
    for (size_t i = first; i < first + groups; ++i) {
      own.bytes += batch.result(i)->delta().bytes();
      own.files += batch.result(i)->delta().files();
    }
  }
  listed.entries.reserve(items.size());
  for (const v1::Listing::Item* item : items) {
    if (brief && !S_ISDIR(item->type()) && !item->inode().stub()) continue;
    listed.entries.push_back({item->name(), item->id(), item->type()});
    if (!item->has_inode()) continue;
    FileInfo& info = listed.entries.back().info.emplace(libfs::InfoOf(item->inode()));
    if (context.base()) info.ref = libfs::RefOf(sample.directory(), *item);
    if (item->inode().stub() || S_ISDIR(item->type()))
      listed.incomplete.emplace_back(listed.entries.size() - 1, item);
  }
  listed.cursor = {cutoff == nullptr ? "" : *cutoff, sample.directory(), cutoff == nullptr};
  return absl::OkStatus();
}

absl::StatusOr<uint32_t> CountGroups(const libfs::Context& context) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().View());
  return view->groups();
}

// Looks behind hard links, and sums up directories if that was asked for.
absl::Status CompleteInfos(const libfs::Context& context, std::span<Listing> directories,
                           const ListOptions& options) {
  libfs::Batch batch(context);
  std::vector<DirEntry*> linked;
  std::vector<libfs::InexactDirectory> inexact;
  for (Listing& listed : directories) {
    for (const auto& [index, item] : std::exchange(listed.incomplete, {})) {
      DirEntry& entry = listed.entries[index];
      if (item->inode().stub()) {
        batch.AddForNode(libfs::HomeOf(*item)).mutable_stat();
        linked.push_back(&entry);
      } else if (options.exact_directories && entry.info) {
        inexact.push_back({&*entry.info, item->inode().mtime_set_ns()});
      }
    }
  }
  batch.Run();
  for (size_t i = 0; i < linked.size(); ++i) {
    linked[i]->info.reset();
    if (batch.result(i)->error() == 0) linked[i]->info = libfs::InfoOf(context, *batch.result(i));
  }
  KFS_RETURN_IF_ERROR(batch.Outage());
  return libfs::MakeExact(context, std::move(inexact));
}

std::optional<uint32_t> PinnedGroupOf(const libfs::Context& context, const rpc::ClusterView& view,
                                      const Listing& listed) {
  if (!view.placement().has_pins() || view.map().has_migration() || listed.spread ||
      listed.cursor.directory >= kSnapshotsId)
    return std::nullopt;
  if (listed.cursor.directory != 0)
    return libfs::GuessPinnedGroup(view, listed.cursor.directory, "");
  return libfs::GuessPinnedGroup(view, context.base() ? context.base()->inode : kRootId,
                                 listed.path);
}

// Without `anchors`, a path that is too long is an error.
void ListRound(const libfs::Context& context, libfs::Anchors* anchors, uint32_t groups,
               std::span<Listing> directories, const ListOptions& options) {
  libfs::Batch batch(context);
  const size_t limit =
      std::max(kMinPageItems,
               (options.page_size == 0 ? kRoundItems : std::min(kRoundItems, options.page_size)) /
                   (directories.size() * groups));
  const rpc::ViewPtr view = (*context.session())->transport().known_view();
  std::vector<bool> pinned;
  for (Listing& listed : directories) {
    const std::optional<uint32_t> only = PinnedGroupOf(context, *view, listed);
    pinned.push_back(only.has_value());
    const absl::StatusOr<libfs::Anchors::Route> route =
        anchors != nullptr ? anchors->Find(listed.path)
                           : libfs::Anchors::Route{.rest = listed.path};
    listed.status = route.status();
    if (!route.ok()) continue;
    for (uint32_t group = only.value_or(0); group < (only ? *only + 1 : groups); ++group) {
      v1::Op& op = batch.AddForGroup(group, route->rest);
      route->Apply(op);
      v1::ListOp& list = *op.mutable_list();
      list.set_after(listed.cursor.after);
      list.set_limit(only ? limit * groups : limit);
      list.set_survey(listed.mode == ListMode::kSurvey);
      list.set_with_inodes(options.with_info);
      list.set_brief(IsBrief(listed.mode));
      if (listed.mode == ListMode::kUnlinking && listed.cursor.after.empty())
        list.set_unlink_files_of(listed.cursor.directory);
    }
  }
  batch.Run();
  for (size_t i = 0, first = 0; i < directories.size(); ++i) {
    Listing& listed = directories[i];
    if (!listed.status.ok()) continue;
    const uint32_t asked = pinned[i] ? 1 : groups;
    listed.status = MergePages(context, batch, first, asked, pinned[i], listed);
    if (libfs::Anchors::AreNeededFor(listed.path))
      listed.status = libfs::Anchors::AsFor(listed.path, listed.status);
    first += asked;
  }
  if (!options.with_info) return;
  const absl::Status completed = CompleteInfos(context, directories, options);
  for (Listing& listed : directories) listed.status.Update(libfs::About(listed.path, completed));
}

std::vector<Listing> TakeRound(std::vector<Listing>& pending, uint32_t groups) {
  const size_t count = std::min(pending.size(), kRoundItems / kMinPageItems / groups);
  const auto first = pending.end() - static_cast<ptrdiff_t>(count);
  std::vector<Listing> round(std::make_move_iterator(first),
                             std::make_move_iterator(pending.end()));
  pending.erase(first, pending.end());
  return round;
}

// For a directory that has been removed meanwhile. A survey needs no whole tree.
bool MayPassOver(const Listing& listed) {
  const int error = ErrorNumber(listed.status);
  return error == ENOENT ||
         (listed.mode == ListMode::kSurvey &&
          (error == ESTALE || error == ENOTDIR || error == ELOOP || error == ENAMETOOLONG));
}

absl::Status WalkRounds(const libfs::Context& context, const Listing& top,
                        const ListOptions& options,
                        absl::FunctionRef<absl::Status(Listing&)> visit) {
  // A stack, so that the directories waiting their turn are those beside one path, not a whole
  // level.
  std::vector<Listing> pending = {top};
  libfs::Anchors all_anchors(context, top.path);
  // What a survey finds is later named by its path.
  libfs::Anchors* const anchors = top.mode == ListMode::kSurvey ? nullptr : &all_anchors;
  // Two rounds are out at a time, so that the MNodes work while this thread does.
  libfs::BackgroundQueue<std::vector<Listing>> rounds;
  while (!pending.empty() || rounds.size() > 0) {
    KFS_ASSIGN_OR_RETURN(const uint32_t groups, CountGroups(context));
    while (!pending.empty() && rounds.size() < 2) {
      rounds.Push([&, groups, next = TakeRound(pending, groups)]() mutable {
        ListRound(context, anchors, groups, next, options);
        return std::move(next);
      });
    }
    for (Listing& listed : rounds.Pop()) {
      if (listed.path != top.path && MayPassOver(listed)) continue;
      KFS_RETURN_IF_ERROR(listed.status);
      KFS_RETURN_IF_ERROR(visit(listed));
      if (!listed.cursor.done)
        pending.push_back({listed.path, listed.cursor, top.mode, listed.backoff, listed.spread});
      for (const DirEntry& entry : listed.entries) {
        // With its inode in the cursor, a directory that was swapped for a symlink is not followed.
        if (S_ISDIR(entry.type))
          pending.push_back(
              {JoinPath(listed.path, entry.name), {.directory = entry.inode}, top.mode});
      }
    }
  }
  return absl::OkStatus();
}

// In a sorted walk: an entry, or what is yet to be listed of a directory.
struct SortedStep {
  std::string path;
  DirEntry entry;
  std::unique_ptr<Listing> unlisted;
  uint32_t levels = 0;  // That are wanted of the latter.

  bool awaits_listing() const { return unlisted != nullptr && unlisted->status.ok(); }
};

// Puts the next page of each of the first few unlisted directories in its place.
absl::Status ListAhead(const libfs::Context& context, libfs::Anchors& anchors,
                       const ListOptions& options, std::list<SortedStep>& steps) {
  KFS_ASSIGN_OR_RETURN(const uint32_t groups, CountGroups(context));
  std::vector<std::list<SortedStep>::iterator> places;
  std::vector<Listing> round;
  auto step = steps.begin();
  for (size_t seen = 0; step != steps.end() && seen < kSortedLookAhead; ++step, ++seen) {
    if (!step->awaits_listing()) continue;
    places.push_back(step);
    round.push_back(std::move(*step->unlisted));
    if (round.size() * groups * kMinPageItems >= kSortedRoundItems) break;
  }
  ListRound(context, &anchors, groups, round, options);
  for (size_t i = 0; i < round.size(); ++i) {
    Listing& listed = round[i];
    if (!listed.status.ok()) listed.entries.clear();
    for (DirEntry& entry : std::exchange(listed.entries, {})) {
      const SortedStep& added =
          *steps.insert(places[i], {JoinPath(listed.path, entry.name), std::move(entry)});
      if (!S_ISDIR(added.entry.type) || places[i]->levels == 1) continue;
      steps.insert(places[i], {.unlisted = std::make_unique<Listing>(
                                   Listing{added.path, {.directory = added.entry.inode}}),
                               .levels = places[i]->levels - 1});
    }
    if (listed.status.ok() && listed.cursor.done) {
      steps.erase(places[i]);
    } else {
      *places[i]->unlisted = std::move(listed);
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::vector<DirEntry>> Client::ReadDirPage(std::string_view path, DirCursor& cursor,
                                                          const ListOptions& options) const {
  Listing listed{std::string(path), cursor};
  while (!listed.cursor.done && listed.entries.empty()) {
    KFS_ASSIGN_OR_RETURN(const uint32_t groups, CountGroups(*context_));
    ListRound(*context_, nullptr, groups, {&listed, 1}, options);
    KFS_RETURN_IF_ERROR(listed.status);
  }
  cursor = std::move(listed.cursor);
  return std::move(listed.entries);
}

absl::StatusOr<std::vector<DirEntry>> Client::ReadDir(std::string_view path,
                                                      const ListOptions& options) const {
  std::vector<DirEntry> entries;
  for (DirCursor cursor; !cursor.done;) {
    KFS_ASSIGN_OR_RETURN(std::vector<DirEntry> page, ReadDirPage(path, cursor, options));
    std::move(page.begin(), page.end(), std::back_inserter(entries));
  }
  return entries;
}

absl::Status Client::Walk(std::string_view path, const Visitor& visit,
                          const ListOptions& options) const {
  return WalkRounds(*context_, {std::string(path)}, options, [&](Listing& listed) {
    return listed.cursor.done || !listed.entries.empty() ? visit(listed.path, listed.entries)
                                                         : absl::OkStatus();
  });
}

absl::Status libfs::WalkUnlinking(const Context& context, std::string_view path, uint64_t inode,
                                  const Client::Visitor& visit) {
  return WalkRounds(context, {std::string(path), {.directory = inode}, ListMode::kUnlinking}, {},
                    [&](Listing& listed) { return visit(listed.path, listed.entries); });
}

absl::Status libfs::WalkSorted(const Context& context, std::string_view path, uint64_t inode,
                               ListOptions options, TreeClient::SortedVisitor visit,
                               uint32_t levels) {
  if (levels == 0) return absl::OkStatus();
  options.page_size = kSortedRoundItems;
  Anchors anchors(context, std::string(path));
  std::list<SortedStep> steps;
  steps.push_back(
      {.unlisted = std::make_unique<Listing>(Listing{std::string(path), {.directory = inode}}),
       .levels = levels});
  while (!steps.empty()) {
    SortedStep& next = steps.front();
    if (next.awaits_listing()) {
      KFS_RETURN_IF_ERROR(ListAhead(context, anchors, options, steps));
      continue;
    }
    KFS_RETURN_IF_ERROR(next.unlisted ? visit(next.unlisted->path, next.unlisted->status)
                                      : visit(next.path, std::move(next.entry)));
    steps.pop_front();
  }
  return absl::OkStatus();
}

absl::Status libfs::WalkDirectories(const Context& context, std::string_view path, uint64_t inode,
                                    const DirectoryVisitor& visit) {
  auto visit_directories = [&](Listing& listed) {
    std::erase_if(listed.entries, [](const DirEntry& entry) { return !S_ISDIR(entry.type); });
    return visit(listed.cursor.directory, listed.own_files.value_or(TreeSize()).files,
                 listed.entries);
  };
  return WalkRounds(context, {std::string(path), {.directory = inode}, ListMode::kSurvey}, {},
                    visit_directories);
}

absl::Status libfs::ListMany(const Context& context, Anchors& anchors,
                             std::span<const TreeClient::Directory> directories,
                             const ListOptions& options, TreeClient::PartVisitor visit) {
  std::vector<Listing> pending;
  while (!pending.empty() || !directories.empty()) {
    KFS_ASSIGN_OR_RETURN(const uint32_t groups, CountGroups(context));
    for (; !directories.empty() && pending.size() < kRoundItems / kMinPageItems;
         directories = directories.subspan(1))
      pending.push_back({directories.front().path, {.directory = directories.front().inode}});
    std::vector<Listing> round = TakeRound(pending, groups);
    ListRound(context, &anchors, groups, round, options);
    for (Listing& listed : round) {
      KFS_RETURN_IF_ERROR(listed.status.ok() ? visit(listed.path, std::exchange(listed.entries, {}))
                                             : visit(listed.path, listed.status));
      if (listed.status.ok() && !listed.cursor.done)
        pending.push_back({listed.path, listed.cursor, listed.mode, listed.backoff, listed.spread});
    }
  }
  return absl::OkStatus();
}

absl::Status libfs::MeasureDirectories(const Context& context, std::string_view path,
                                       TreeClient::SizeVisitor visit) {
  absl::flat_hash_set<uint64_t> linked;
  auto add = [&](Listing& listed) {
    TreeSize own = listed.own_files.value_or(TreeSize());
    own.directories = listed.cursor.done ? 1 : 0;
    for (const DirEntry& entry : listed.entries) {
      if (!entry.info || !entry.info->is_file() || !linked.insert(entry.inode).second) continue;
      own.bytes += entry.info->size;
      ++own.files;
    }
    return visit(listed.path, own);
  };
  return WalkRounds(context, {std::string(path), {}, ListMode::kBrief}, {.with_info = true}, add);
}

absl::StatusOr<TreeSize> Client::MeasureTree(std::string_view path) const {
  KFS_ASSIGN_OR_RETURN(const FileInfo top, Lstat(path));
  if (!top.is_directory()) return top.is_file() ? TreeSize{top.size, 1, 0} : TreeSize();
  TreeSize size;
  KFS_RETURN_IF_ERROR(
      libfs::MeasureDirectories(*context_, path, [&](const std::string&, const TreeSize& own) {
        size = {size.bytes + own.bytes, size.files + own.files, size.directories + own.directories};
        return absl::OkStatus();
      }));
  return size;
}

}  // namespace kestrelfs
