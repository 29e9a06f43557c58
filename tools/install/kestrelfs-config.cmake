# A program links one of three targets: kestrelfs::c, the C interface; kestrelfs::client, the C++ one;
# or kestrelfs::kestrelfs, which adds the calls of admin.h and transfer.h. The last two need Abseil,
# and `COMPONENTS c` leaves them out. The Python package has only the first.

function(_kestrelfs_import target library standard needs)
  if(TARGET ${target})
    return()
  endif()
  get_filename_component(prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
  add_library(${target} SHARED IMPORTED)
  set_target_properties(${target} PROPERTIES
    IMPORTED_LOCATION "${prefix}/lib/${library}"
    IMPORTED_SONAME ${library}
    INTERFACE_COMPILE_FEATURES "${standard}"
    INTERFACE_INCLUDE_DIRECTORIES "${prefix}/include"
    INTERFACE_LINK_LIBRARIES "${needs}")
endfunction()

if(CMAKE_CXX_COMPILER_LOADED)
  _kestrelfs_import(kestrelfs::c libkestrelfs-c.so cxx_std_17 "")
else()
  _kestrelfs_import(kestrelfs::c libkestrelfs-c.so "" "")
endif()

if(NOT "${kestrelfs_FIND_COMPONENTS}" STREQUAL "c" AND EXISTS "${CMAKE_CURRENT_LIST_DIR}/../../libkestrelfs.so.0")
  include(CMakeFindDependencyMacro)
  find_dependency(absl)
  _kestrelfs_import(kestrelfs::client libkestrelfs-client.so.0 cxx_std_20 "absl::status;absl::statusor")
  _kestrelfs_import(kestrelfs::kestrelfs libkestrelfs.so.0 cxx_std_20 "absl::status;absl::statusor")
endif()
