include(CMakeFindDependencyMacro)
find_dependency(absl)

function(_kestrelfs_import target library)
  get_filename_component(prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
  add_library(${target} SHARED IMPORTED)
  set_target_properties(${target} PROPERTIES
    IMPORTED_LOCATION "${prefix}/lib/${library}"
    IMPORTED_SONAME ${library}
    INTERFACE_COMPILE_FEATURES cxx_std_20
    INTERFACE_INCLUDE_DIRECTORIES "${prefix}/include"
    INTERFACE_LINK_LIBRARIES "absl::status;absl::statusor")
endfunction()

# A program links one of the two: the client alone, or with the calls of admin.h and transfer.h.
if(NOT TARGET kestrelfs::kestrelfs)
  _kestrelfs_import(kestrelfs::client libkestrelfs-client.so.0)
  _kestrelfs_import(kestrelfs::kestrelfs libkestrelfs.so.0)
endif()
