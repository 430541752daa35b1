cmake_minimum_required(VERSION 3.18)
set(CMAKE_OSX_DEPLOYMENT_TARGET 11.0 CACHE STRING "For aligned new and std::filesystem")
project(hyperseg VERSION 0.1.0 LANGUAGES CXX)

include(CheckCXXSourceCompiles)
include(CheckCXXSymbolExists)
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use the vector extension of GCC and Clang. "
                      "With Visual Studio, add its Clang tools and configure with -T ClangCL.")
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 8)
  message(FATAL_ERROR "GCC ${CMAKE_CXX_COMPILER_VERSION} is too old for the runtime. "
                      "Name GCC 8.5 or later in the CXX environment variable.")
endif()
if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)  # It would mix the instruction sets.
set(HYPERSEG_KERNEL_OPTIMISATION -O3 CACHE STRING "For the kernels, whatever the build type")

if(EMSCRIPTEN)
  set(CMAKE_POSITION_INDEPENDENT_CODE OFF)
  set(wasm_features -msimd128 -pthread -fwasm-exceptions)
  add_compile_options(${wasm_features})
elseif(CMAKE_SIZEOF_VOID_P EQUAL 4)
  add_compile_options(-Wno-psabi)  # GCC's notes on how its older versions passed arguments.
  check_cxx_symbol_exists(__i386__ "" HYPERSEG_IS_i386)
  if(HYPERSEG_IS_i386)
    add_compile_options(-msse2 -mfpmath=sse)  # The x87 rounds floats differently.
  endif()
endif()

# Compiles sources with GCC's flags into objects that both libraries take.
function(add_part name)
  cmake_parse_arguments(PART "" "" "SOURCES;FLAGS" ${ARGN})
  add_library(${name} OBJECT ${PART_SOURCES})
  target_include_directories(${name} PRIVATE . include)
  list(APPEND PART_FLAGS -Wall -Wextra)
  if(MSVC)
    list(TRANSFORM PART_FLAGS PREPEND /clang:)
    target_compile_definitions(${name} PRIVATE NOMINMAX _CRT_SECURE_NO_WARNINGS)
  endif()
  target_compile_options(${name} PRIVATE ${PART_FLAGS})
  set(objects ${objects} $<TARGET_OBJECTS:${name}> PARENT_SCOPE)
endfunction()

file(GLOB sources CONFIGURE_DEPENDS src/*.cc)
list(FILTER sources EXCLUDE REGEX "c_interface.cc$")
add_part(hyperseg_system SOURCES kernels/cpu_features.cc kernels/scratch.cc)
add_part(hyperseg_core SOURCES ${sources} FLAGS -ffp-contract=off)
# As one file, they compile in half the time.
set_target_properties(hyperseg_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_include_directories(hyperseg_core PRIVATE ${PROJECT_BINARY_DIR})
include(cmake/instruction_sets.cmake)
if(EMSCRIPTEN)
  include(cmake/webassembly.cmake)
  return()
endif()

find_package(Threads REQUIRED)
check_cxx_source_compiles("#include <atomic>
  std::atomic<char> narrow; std::atomic<long long> wide; int main() { return ++narrow + ++wide; }"
  HYPERSEG_HAS_INLINE_ATOMICS)
add_library(hyperseg_shared SHARED src/c_interface.cc ${objects})
add_library(hyperseg_static STATIC src/c_interface.cc ${objects})
target_compile_definitions(hyperseg_shared PRIVATE HYPERSEG_EXPORTS)
foreach(kind shared static)
  add_library(hyperseg::${kind} ALIAS hyperseg_${kind})
  set_target_properties(hyperseg_${kind} PROPERTIES EXPORT_NAME ${kind} OUTPUT_NAME hyperseg)
  target_include_directories(hyperseg_${kind} PRIVATE . PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(hyperseg_${kind} PRIVATE Threads::Threads)
  if(NOT HYPERSEG_HAS_INLINE_ATOMICS)
    target_link_libraries(hyperseg_${kind} PRIVATE atomic)
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 9.1)
    target_link_libraries(hyperseg_${kind} PRIVATE stdc++fs)  # std::filesystem was apart until then.
  endif()
endforeach()
if(WIN32)  # The DLL's import library is hyperseg.lib.
  set_target_properties(hyperseg_static PROPERTIES OUTPUT_NAME hyperseg_static)
endif()

if(SKBUILD)  # For the Python package.
  install(TARGETS hyperseg_shared LIBRARY DESTINATION hyperseg_runtime COMPONENT python
          RUNTIME DESTINATION hyperseg_runtime COMPONENT python)
  return()
endif()

# A program in C needs to be told of the C++ library.
set(cxx_libraries ${CMAKE_CXX_IMPLICIT_LINK_LIBRARIES})
list(FILTER cxx_libraries INCLUDE REGEX "^(stdc\\+\\+|c\\+\\+|m)$")
target_link_libraries(hyperseg_static INTERFACE ${cxx_libraries})
set_target_properties(hyperseg_shared PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/hyperseg)
install(TARGETS hyperseg_shared hyperseg_static EXPORT hyperseg)
install(FILES include/hyperseg.h TYPE INCLUDE)
install(EXPORT hyperseg NAMESPACE hyperseg:: FILE hyperseg-targets.cmake DESTINATION ${package_folder})
write_basic_package_version_file(hyperseg-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES cmake/hyperseg-config.cmake ${PROJECT_BINARY_DIR}/hyperseg-config-version.cmake
        DESTINATION ${package_folder})
