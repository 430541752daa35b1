# Defines hyperseg::shared and hyperseg::static.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/hyperseg-targets.cmake)
