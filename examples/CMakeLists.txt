# Builds the loader against an installed LibFS:
#   cmake -S examples -B out -DCMAKE_PREFIX_PATH=PREFIX && cmake --build out
cmake_minimum_required(VERSION 3.16)
project(read_batch CXX)

find_package(kestrelfs 0.1 REQUIRED)
add_executable(read_batch read_batch.cc)
target_link_libraries(read_batch kestrelfs::client)
