# Links hyperseg.wasm, and hyperseg.js, which starts it in a worker. web/build.py runs this.

# All of the C interface, but for what takes a path or a callback.
file(STRINGS include/hyperseg.h exported REGEX "^HYPERSEG_API ")
list(TRANSFORM exported REPLACE "^[^(]* (hyperseg_[a-z0-9_]+)\\(.*" "_\\1")
list(FILTER exported INCLUDE REGEX "^_hyperseg_")
list(REMOVE_ITEM exported _hyperseg_load _hyperseg_stop_when)
list(JOIN exported "," exported)

add_executable(hyperseg src/c_interface.cc ${objects})
target_include_directories(hyperseg PRIVATE . include)
# One build serves with threads and without: any page may make a shared memory, and only an isolated
# one may hand it to another thread.
target_link_options(hyperseg PRIVATE ${wasm_features} --no-entry -Wno-pthreads-mem-growth
  -sSTRICT -sEXPORT_ES6 -sMODULARIZE -sENVIRONMENT=worker -sFILESYSTEM=0 -sDYNAMIC_EXECUTION=0
  -sALLOW_MEMORY_GROWTH -sINITIAL_MEMORY=16MB -sMAXIMUM_MEMORY=2GB -sSTACK_SIZE=1MB
  -sPTHREAD_POOL_SIZE=Module.helpers -sINCOMING_MODULE_JS_API=instantiateWasm,wasmMemory
  -sEXPORTED_FUNCTIONS=_malloc,_free,${exported} -sEXPORTED_RUNTIME_METHODS=UTF8ToString)
# Higher levels run wasm-opt, of which conda-forge's Emscripten comes with too old a version.
target_link_options(hyperseg PRIVATE -O1 -Wno-version-check)
