// Between Python's objects and LibFS's. All of it is called with the GIL held, except the two
// methods named Holding, which take it.
#ifndef KESTRELFS_PYTHON_NATIVE_CONVERT_H_
#define KESTRELFS_PYTHON_NATIVE_CONVERT_H_

#include <pybind11/pybind11.h>

#include <exception>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/interrupt.h"
#include "kestrelfs/client.h"

namespace kestrelfs::python {

namespace py = pybind11;

// Takes the result of a call to Python's C API, and throws if that failed.
inline py::object Steal(PyObject* object) {
  if (object == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(object);
}

// From str, bytes or os.PathLike. Text is UTF-8 with surrogate escapes, whatever the locale, so
// that all clients agree on names.
std::string ToPath(py::handle path);
std::vector<std::string> ToPaths(const py::list& paths);

// From triples of a path, an offset and a length. It appends the paths as they are to `paths`.
std::vector<FileRange> ToRanges(const py::list& triples, py::list& paths);

// As bytes or as str, whichever the path `like` is.
py::object FromPath(std::string_view path, py::handle like);

// The OSError subclass for the status's errno. Its filename has the type of the path `like`.
py::object ToError(const absl::Status& status, py::handle like);

// Throws ToError unless the status is OK.
void Check(const absl::Status& status, py::handle like);

template <typename Value>
Value Unwrap(absl::StatusOr<Value> value, py::handle like) {
  Check(value.status(), like);
  return *std::move(value);
}

// A batch's results, with an OSError in place of each that failed.
template <typename Value, typename Convert>
py::list ToList(const std::vector<absl::StatusOr<Value>>& results, const py::list& paths,
                Convert convert) {
  py::list converted(results.size());
  for (size_t i = 0; i < results.size(); ++i) {
    converted[i] =
        results[i].ok() ? py::object(convert(*results[i])) : ToError(results[i].status(), paths[i]);
  }
  return converted;
}

// Makes os.stat_result objects. It looks their type up once, so a batch should share one.
class StatMaker {
 public:
  py::object operator()(const FileInfo& info) const;

 private:
  const py::object type_ = py::module_::import("os").attr("stat_result");
};

// Keeps the bytes of a contiguous bytes-like object in place, or throws if it is none. It is made
// and destroyed with the GIL, and the bytes may be used without it meanwhile.
class BorrowedBuffer {
 public:
  BorrowedBuffer(py::handle object, bool writable);
  BorrowedBuffer(const BorrowedBuffer&) = delete;
  BorrowedBuffer& operator=(const BorrowedBuffer&) = delete;
  ~BorrowedBuffer() { PyBuffer_Release(&view_); }

  std::span<char> bytes() const {
    return {static_cast<char*>(view_.buf), static_cast<size_t>(view_.len)};
  }
  std::string_view text() const { return {bytes().data(), bytes().size()}; }

 private:
  Py_buffer view_;
};

// Releases the GIL for a scope. With pybind11's own guard, a daemon thread that comes back during
// interpreter shutdown aborts the process.
class ReleasedGil {
 public:
  ReleasedGil() = default;
  ReleasedGil(const ReleasedGil&) = delete;
  ReleasedGil& operator=(const ReleasedGil&) = delete;
  ~ReleasedGil() { Acquire(); }

  // Takes the GIL back for one call, on the same thread.
  void Holding(absl::FunctionRef<void()> call);

 private:
  void Acquire();

  PyThreadState* const state_ = PyEval_SaveThread();
};

// Runs Python's signal handlers while LibFS waits. The first exception from one of them, or from a
// callback, interrupts the call, and is raised once that has returned. It serves one call, on the
// stack of the thread that makes it.
class Interruptible {
 public:
  // Calls back into Python from a LibFS callback, on the thread that is in Run. Returns false if
  // there is an exception.
  bool Holding(absl::FunctionRef<void()> call);

  // Makes the call without the GIL, so it must not touch Python objects except through Holding.
  template <typename Call>
  auto Run(Call call) {
    auto result = [&] {
      ReleasedGil gil;
      gil_ = &gil;
      const InterruptScope scope([this] { return RunHandlers(); });
      return call();
    }();
    if (exception_) std::rethrow_exception(exception_);
    return result;
  }

 private:
  bool RunHandlers();

  ReleasedGil* gil_ = nullptr;
  std::exception_ptr exception_;
};

template <typename Call>
auto WithoutGil(Call call) {
  return Interruptible().Run(call);
}

// For objects whose destructors may wait on the network.
struct DeleteWithoutGil {
  template <typename Object>
  void operator()(Object* object) const {
    const ReleasedGil released;
    delete object;
  }
};

template <typename Object>
using Owned = std::unique_ptr<Object, DeleteWithoutGil>;

void BindArchive(py::module_& module);
void BindAsync(py::module_& module);
void BindClient(py::module_& module);
void BindFile(py::module_& module);
void BindListings(py::class_<Client, Owned<Client>>& client);
void BindNodes(py::class_<Client, Owned<Client>>& client);
void BindReads(py::class_<Client, Owned<Client>>& client);
void BindShuffle(py::module_& module);
void BindSnapshots(py::class_<Client, Owned<Client>>& client);
void BindTransfers(py::class_<Client, Owned<Client>>& client);
void BindWritableArchive(py::module_& module);

}  // namespace kestrelfs::python

#endif  // KESTRELFS_PYTHON_NATIVE_CONVERT_H_
