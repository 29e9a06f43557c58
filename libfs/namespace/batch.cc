#include "libfs/namespace/batch.h"

#include <thread>

#include "common/base/status.h"
#include "common/rpc/messages.h"
#include "libfs/file/open_file.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs::libfs {

namespace {

// Whether the operation's effect depends on its order with writes to the file at its path.
bool ChangesFile(const v1::Op& op) {
  return op.has_write_file() || op.clone().has_write() || op.has_set_attr() || op.has_link() ||
         op.open().truncate();
}

}  // namespace

Batch::Batch(const Context& context)
    : context_(context), credentials_(rpc::NewMessage<v1::Credentials>(arena_)) {
  context.GetCredentials(*credentials_);
}

v1::Op& Batch::Add(std::string_view path) {
  if (path.empty() && context_.base()) return AddForNode(*context_.base());
  return AddPath(path);
}

v1::Op& Batch::AddForNode(const NodeRef& node) {
  v1::Op& op = AddPath("");
  op.clear_base();
  SetHandle(node, *op.mutable_handle());
  op.mutable_handle()->set_check_access(true);
  return op;
}

v1::Op& Batch::AddPath(std::string_view path) {
  v1::Op& op = *rpc::NewMessage<v1::Op>(arena_);
  op.set_path(Bounded(path));
  op.unsafe_arena_set_allocated_credentials(credentials_);
  if (context_.base()) SetHandle(*context_.base(), *op.mutable_base());
  if (context_.route()) *op.mutable_route() = *context_.route();
  requests_.push_back({.op = &op});
  return op;
}

v1::Op& Batch::AddForCoordinator(std::string_view path) {
  v1::Op& op = Add(path);
  requests_.back().route = Request::Route::kCoordinator;
  return op;
}

v1::Op& Batch::AddForGroup(uint32_t group, std::string_view path) {
  v1::Op& op = AddPath(path);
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
  if (session.files().dirty() == 0) {
    session.transport().Execute(requests_);
  } else {
    RunAfterOwnWrites(session);
  }
  if (session.files().size() == 0) return;
  for (const Request& request : requests_) {
    if (request.op->has_unlink() && request.result->has_inode()) {
      if (const auto file = session.files().Find(request.result->inode().id()))
        file->NoteUnlinked();
    }
    // A kernel reads up to the size that a stat has told it.
    if (!ChangesFile(*request.op) && !(context_.base() && request.op->has_stat())) continue;
    const v1::Inode& inode = request.result->inode();
    const auto file = session.files().Find(inode.id());
    if (file != nullptr && file->version() < inode.version()) file->Observe(inode);
  }
}

// A first round finds which files the operations are about. For a read that is the read itself,
// whose result stands unless its file turns out to have newer writes; for a change it is a stat.
void Batch::RunAfterOwnWrites(Session& session) {
  std::vector<Request> first = requests_;
  for (Request& request : first) {
    if (!ChangesFile(*request.op)) continue;
    v1::Op& stat = *rpc::NewMessage<v1::Op>(arena_);
    stat.set_path(request.op->path());
    if (request.op->has_base()) *stat.mutable_base() = request.op->base();
    if (request.op->has_handle()) *stat.mutable_handle() = request.op->handle();
    stat.unsafe_arena_set_allocated_credentials(credentials_);
    stat.mutable_stat()->set_no_follow(request.op->has_base());
    request = {.op = &stat};
  }
  session.transport().Execute(first);

  std::vector<Request> second;
  std::vector<size_t> indices;
  absl::Status failure;
  for (size_t i = 0; i < first.size(); ++i) {
    const v1::Op& op = *requests_[i].op;
    const v1::Result& found = *first[i].result;
    requests_[i].result = first[i].result;
    bool again = ChangesFile(op) && !rpc::IsTransient(found);
    const bool ordered = again || op.has_stat() || (op.has_open() && !op.has_id());
    if (const auto file = ordered ? session.files().Find(found.inode().id()) : nullptr) {
      // After one failure, trying each further file could take a timeout apiece.
      if (failure.ok()) failure = file->Flush();
      again = failure.ok() && (again || file->version() > found.inode().version());
      if (!failure.ok())
        requests_[i].result = rpc::SharedFailure(Annotate(failure, "cannot store earlier writes"));
    }
    if (!again) continue;
    second.push_back(requests_[i]);
    indices.push_back(i);
  }
  session.transport().Execute(second);
  for (size_t i = 0; i < second.size(); ++i) requests_[indices[i]].result = second[i].result;
}

absl::Status Batch::status(size_t index) const {
  const v1::Op& sent = op(index);
  absl::Status cause = rpc::StatusOf(*result(index));
  if (cause.ok() || (sent.path().empty() && ErrorNumber(cause) != ENOENT)) return cause;
  return About(sent.path(), cause,
               sent.has_link() ? sent.link().new_path() : sent.rename().new_path());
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

absl::Status FlushOpenFiles(const Context& context) {
  KFS_ASSIGN_OR_RETURN(Session * session, context.session());
  if (session->files().dirty() == 0) return absl::OkStatus();
  for (const std::shared_ptr<OpenFile>& file : session->files().All())
    KFS_RETURN_IF_ERROR(Annotate(file->Flush(), "cannot store earlier writes"));
  return absl::OkStatus();
}

absl::StatusOr<bool> Batch::AddsUp(size_t first, uint32_t groups) const {
  bool agree = true;
  for (size_t i = first; i < first + groups; ++i) {
    if (result(i)->error() == kGroupIsGone) return false;
    KFS_RETURN_IF_ERROR(status(i));
    agree &= result(i)->groups() == groups && result(i)->listing().placement_version() ==
                                                  result(first)->listing().placement_version();
  }
  return agree;
}

absl::Status Batch::Outage() const {
  for (const Request& request : requests_) {
    if (rpc::IsTransient(*request.result))
      return Annotate(rpc::StatusOf(*request.result), "not tried");
  }
  return absl::OkStatus();
}

absl::Status MismatchBackoff::Note(bool disagreed) {
  if (!disagreed) {
    *this = {};
    return absl::OkStatus();
  }
  since_ = since_.value_or(Now());
  if (Now() - *since_ > kDefaultTimeout)
    return Error(ETIMEDOUT, "the MNodes' cluster maps disagree");
  // A migration changes the map many times a second, so a long pause would not help.
  std::this_thread::sleep_until(next_try_);
  next_try_ = Now() + std::chrono::milliseconds(5);
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
