# What every target of ours shares: includes start at the top of the tree, and warnings are errors.
add_library(tailorfs_settings INTERFACE)
# Only for quoted includes: <rpc/xdr.h> is libtirpc's, and "rpc/xdr.h" is ours.
target_compile_options(tailorfs_settings INTERFACE -iquote${PROJECT_SOURCE_DIR})
target_compile_options(tailorfs_settings INTERFACE
  -Wall -Wextra -Wshadow -Wnon-virtual-dtor -Werror -Wno-missing-field-initializers
  # g++ 12 reports these falsely inside std::optional and std::string.
  $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-restrict -Wno-array-bounds -Wno-stringop-overflow>
  # Lets ccache see that a precompiled header is in use.
  $<$<CXX_COMPILER_ID:GNU>:-fpch-preprocess>)

# Halves the time of a small source. More headers may follow NAME.
function(tailorfs_precompile name)
  target_precompile_headers(${name} PRIVATE ${PROJECT_SOURCE_DIR}/cmake/precompiled.h ${ARGN})
endfunction()

# Makes the static library NAME from every source under the current folder.
function(tailorfs_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "main\\.cpp$")
  add_library(${name} STATIC ${sources})
  target_link_libraries(${name} PUBLIC tailorfs_settings)
  tailorfs_precompile(${name})
endfunction()
