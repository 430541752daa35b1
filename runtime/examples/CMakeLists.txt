cmake_minimum_required(VERSION 3.18)
project(segment LANGUAGES C)

find_package(hyperseg REQUIRED)

add_executable(segment segment.c)
target_link_libraries(segment PRIVATE hyperseg::shared)

add_executable(segment_static segment.c)
target_link_libraries(segment_static PRIVATE hyperseg::static)
