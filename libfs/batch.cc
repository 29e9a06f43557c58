#include "libfs/batch.h"

#include "libfs/open_file.h"
#include "libfs/path_error.h"

namespace kestrelfs::libfs {

namespace {

// Whether the operation's effect depends on its order with writes to the file at its path.
bool ChangesFile(const v1::Op& op) {
  return op.has_write_file() || op.has_set_attr() || op.open().truncate();
}

}  // namespace

Batch::Batch(const Context& context)
    : context_(context),
      credentials_(google::protobuf::Arena::CreateMessage<v1::Credentials>(&arena_)) {
  context.GetCredentials(*credentials_);
}

v1::Op& Batch::Add(std::string_view path) {
  v1::Op& op = *google::protobuf::Arena::CreateMessage<v1::Op>(&arena_);
  op.set_path(Bounded(path));
  op.unsafe_arena_set_allocated_credentials(credentials_);
  requests_.push_back({.op = &op});
  return op;
}

v1::Op& Batch::AddForCoordinator(std::string_view path) {
  v1::Op& op = Add(path);
  requests_.back().route = Request::Route::kCoordinator;
  return op;
}

v1::Op& Batch::AddForGroup(uint32_t group, std::string_view path) {
  v1::Op& op = Add(path);
  requests_.back().route = Request::Route::kGroup;
  requests_.back().group = group;
  return op;
}

void Batch::SetMode(uint32_t permissions, bool apply_umask, v1::NewMode& mode) {
  mode.set_permissions(permissions);
  if (!apply_umask) return;
  if (!umask_) umask_ = context_.Umask();
  mode.set_umask(*umask_);
}

void Batch::Run() {
  const absl::StatusOr<Session*> current = context_.session();
  if (!current.ok()) {
    for (Request& request : requests_) request.result = rpc::SharedFailure(current.status());
    return;
  }
  Session& session = **current;
  const bool dirty = session.files().dirty() > 0;
  if (dirty) CommitWritesBeforeChanges(session);
  session.transport().Execute(requests_);
  if (dirty) RepeatReadsOfDirtyFiles(session);
  if (session.files().size() > 0) TellOpenFiles(session);
}

void Batch::CommitWritesBeforeChanges(Session& session) {
  std::vector<Request> stats;
  for (const Request& request : requests_) {
    if (!ChangesFile(*request.op)) continue;
    v1::Op& stat = *google::protobuf::Arena::CreateMessage<v1::Op>(&arena_);
    stat.set_path(request.op->path());
    stat.unsafe_arena_set_allocated_credentials(credentials_);
    stat.mutable_stat();
    stats.push_back({.op = &stat});
  }
  session.transport().Execute(stats);
  for (const Request& stat : stats) {
    for (const auto& file : session.files().Find(stat.result->inode().id())) file->TryCommit();
  }
}

void Batch::RepeatReadsOfDirtyFiles(Session& session) {
  std::vector<Request*> outdated;
  std::vector<Request> repeats;
  for (Request& request : requests_) {
    const bool reads =
        request.op->has_stat() || (request.op->open().read() && !request.op->has_id());
    if (!reads || !request.result->has_inode()) continue;
    bool behind = false;
    for (const auto& file : session.files().Find(request.result->inode().id())) {
      file->TryCommit();
      behind |= file->version() > request.result->inode().version();
    }
    if (!behind) continue;
    outdated.push_back(&request);
    repeats.push_back(request);
  }
  session.transport().Execute(repeats);
  for (size_t i = 0; i < repeats.size(); ++i) outdated[i]->result = repeats[i].result;
}

void Batch::TellOpenFiles(Session& session) {
  for (const Request& request : requests_) {
    if (!ChangesFile(*request.op) || !request.result->has_inode()) continue;
    const v1::Inode& inode = request.result->inode();
    for (const auto& file : session.files().Find(inode.id())) file->Observe(inode);
  }
}

absl::Status Batch::status(size_t index) const {
  const v1::Op& sent = op(index);
  const absl::Status cause = rpc::StatusOf(*result(index));
  if (cause.ok() || (sent.path().empty() && ErrorNumber(cause) != ENOENT)) return cause;
  return About(sent.path(), cause, sent.rename().new_path());
}

std::vector<absl::Status> RunMany(const Context& context, size_t count,
                                  absl::FunctionRef<void(Batch&, size_t)> add) {
  std::vector<absl::Status> statuses;
  statuses.reserve(count);
  while (statuses.size() < count) {
    Batch batch(context);
    for (size_t i = statuses.size(); i < count && batch.size() < kBatchWindow; ++i) add(batch, i);
    batch.Run();
    for (size_t i = 0; i < batch.size(); ++i) statuses.push_back(batch.status(i));
    if (const absl::Status outage = batch.Outage(); !outage.ok()) statuses.resize(count, outage);
  }
  return statuses;
}

absl::Status RunOne(const Context& context, absl::FunctionRef<void(Batch&)> add) {
  return RunMany(context, 1, [&](Batch& batch, size_t) { add(batch); }).front();
}

absl::Status Batch::Outage() const {
  for (const Request& request : requests_) {
    if (rpc::IsTransient(*request.result))
      return Annotate(rpc::StatusOf(*request.result), "not tried");
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
