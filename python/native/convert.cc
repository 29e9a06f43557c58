#include "python/native/convert.h"

#include <cxxabi.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>

#include "absl/cleanup/cleanup.h"

namespace kestrelfs::python {

namespace {

py::object Decode(std::string_view bytes) {
  return Steal(
      PyUnicode_DecodeUTF8(bytes.data(), static_cast<Py_ssize_t>(bytes.size()), "surrogateescape"));
}

}  // namespace

std::string ToPath(py::handle path) {
  py::object plain = Steal(PyOS_FSPath(path.ptr()));
  if (PyUnicode_Check(plain.ptr()))
    plain = Steal(PyUnicode_AsEncodedString(plain.ptr(), "utf-8", "surrogateescape"));
  std::string bytes(PyBytes_AS_STRING(plain.ptr()), PyBytes_GET_SIZE(plain.ptr()));
  if (bytes.find('\0') != std::string::npos) throw py::value_error("embedded null byte");
  return bytes;
}

std::vector<std::string> ToPaths(const py::list& paths) {
  std::vector<std::string> converted;
  converted.reserve(paths.size());
  for (const py::handle path : paths) converted.push_back(ToPath(path));
  return converted;
}

std::vector<FileRange> ToRanges(const py::list& triples, py::list& paths) {
  auto number = [](PyObject* object) -> uint64_t {
    int overflow = 0;
    const int64_t value =
        PyLong_AsLongLongAndOverflow(Steal(PyNumber_Index(object)).ptr(), &overflow);
    if (overflow > 0) return INT64_MAX;
    if (value < 0) throw py::value_error("a range's offset and length cannot be negative");
    return value;
  };
  constexpr const char* kShape = "a range is (path, offset, length)";
  std::vector<FileRange> ranges;
  ranges.reserve(triples.size());
  for (const py::handle triple : triples) {
    if (PyUnicode_Check(triple.ptr()) || PyBytes_Check(triple.ptr())) throw py::type_error(kShape);
    const py::object parts = Steal(PySequence_Tuple(triple.ptr()));
    if (PyTuple_GET_SIZE(parts.ptr()) != 3) throw py::type_error(kShape);
    auto part = [&](int place) { return PyTuple_GET_ITEM(parts.ptr(), place); };
    ranges.push_back({ToPath(part(0)), number(part(1)), number(part(2))});
    paths.append(py::handle(part(0)));
  }
  return ranges;
}

py::object FromPath(std::string_view path, py::handle like) {
  const bool as_bytes = !like.is_none() && PyBytes_Check(Steal(PyOS_FSPath(like.ptr())).ptr());
  return as_bytes ? py::bytes(path.data(), path.size()) : Decode(path);
}

py::object ToError(const absl::Status& status, py::handle like) {
  const py::handle os_error(PyExc_OSError);
  const py::object cause = Decode(CauseOf(status));
  if (like.is_none()) return os_error(ErrnoOf(status), cause);
  const std::string path = PathOf(status);
  return os_error(ErrnoOf(status), cause, FromPath(path.empty() ? ToPath(like) : path, like));
}

void Check(const absl::Status& status, py::handle like) {
  if (status.ok()) return;
  const py::object error = ToError(status, like);
  PyErr_SetObject(py::type::of(error).ptr(), error.ptr());
  throw py::error_already_set();
}

py::object StatMaker::operator()(const FileInfo& info) const {
  constexpr int64_t kNanos = 1'000'000'000;
  constexpr int kPreferredIoBytes = 128 << 10;
  auto whole = [](int64_t ns) { return ns / kNanos - (ns % kNanos < 0 ? 1 : 0); };
  auto real = [&](int64_t ns) {
    return static_cast<double>(whole(ns)) +
           1e-9 * static_cast<double>((ns % kNanos + kNanos) % kNanos);
  };
  return type_(py::make_tuple(info.mode, info.inode, 0, info.nlink, info.uid, info.gid, info.size,
                              whole(info.atime_ns), whole(info.mtime_ns), whole(info.ctime_ns),
                              real(info.atime_ns), real(info.mtime_ns), real(info.ctime_ns),
                              info.atime_ns, info.mtime_ns, info.ctime_ns, kPreferredIoBytes,
                              (info.size - info.holes + 511) / 512, info.rdev));
}

void ReleasedGil::Acquire() {
  try {
    PyEval_RestoreThread(state_);
  } catch (abi::__forced_unwind&) {
    // Python is ending this thread, and the destructors above would run without the GIL.
    for (;;) pause();
  }
}

void ReleasedGil::Holding(absl::FunctionRef<void()> call) {
  Acquire();
  const absl::Cleanup release = [] { PyEval_SaveThread(); };
  call();
}

bool Interruptible::Holding(absl::FunctionRef<void()> call) {
  if (exception_) return false;
  gil_->Holding([&] {
    try {
      call();
    } catch (const std::exception&) {
      exception_ = std::current_exception();
    }
  });
  return !exception_;
}

bool Interruptible::RunHandlers() {
  // Only the main thread runs them. glibc 2.28 has no gettid.
  if (syscall(SYS_gettid) != getpid()) return exception_ != nullptr;
  return !Holding([] {
    if (InterruptScope::MayReenter()) {
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      return;
    }
    // A program's own handler could use the file that this thread has locked, so it must wait. The
    // module `signal` is written in Python, and calling it would run the handlers.
    const py::module_ signals = py::module_::import("_signal");
    const bool usual = signals.attr("getsignal")(SIGINT).is(signals.attr("default_int_handler"));
    if (!usual || PyOS_InterruptOccurred() == 0) return;
    PyErr_SetNone(PyExc_KeyboardInterrupt);
    throw py::error_already_set();
  });
}

BorrowedBuffer::BorrowedBuffer(py::handle object, bool writable) {
  if (PyObject_GetBuffer(object.ptr(), &view_, writable ? PyBUF_WRITABLE : PyBUF_SIMPLE) != 0)
    throw py::error_already_set();
}

}  // namespace kestrelfs::python
