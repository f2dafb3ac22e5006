# What every target of ours shares: includes start at the top of the tree, and warnings are on.
add_library(tailorfs_settings INTERFACE)
# Only for quoted includes: <rpc/xdr.h> is libtirpc's, and "rpc/transport/xdr.h" is ours.
target_compile_options(tailorfs_settings INTERFACE -iquote${PROJECT_SOURCE_DIR})
target_compile_options(tailorfs_settings INTERFACE
  -Wall -Wextra -Wshadow -Wnon-virtual-dtor -Wno-missing-field-initializers $<$<BOOL:${TAILORFS_WERROR}>:-Werror>
  # g++ 12 reports these falsely inside std::optional and std::string.
  $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-restrict -Wno-array-bounds>
  $<$<CXX_COMPILER_ID:GNU>:-Wno-stringop-overflow -Wno-stringop-overread>
  # Lets ccache see that a precompiled header is in use.
  $<$<CXX_COMPILER_ID:GNU>:-fpch-preprocess>)

# Halves the time of a small source. More headers may follow NAME.
function(tailorfs_precompile name)
  target_precompile_headers(${name} PRIVATE ${PROJECT_SOURCE_DIR}/cmake/precompiled.h ${ARGN})
endfunction()

# Compiles up to seven sources of one folder as one unit, since most of the time goes to the templates that they share.
# So private names must be unique within a folder. A source with options of its own stays alone.
function(tailorfs_group name)
  if(NOT TAILORFS_UNITY)
    return()
  endif()
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  # To g++, an included source is a header, where a coroutine may not hold a lambda.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
  get_target_property(sources ${name} SOURCES)
  foreach(source ${sources})
    cmake_path(GET source PARENT_PATH folder)
    cmake_path(GET folder FILENAME folder)
    list(LENGTH placed_in_${folder} place)
    list(APPEND placed_in_${folder} ${source})
    math(EXPR group "${place} / 7")
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${folder}_${group})
  endforeach()
endfunction()

# Makes the static library NAME from every source under the current folder, but for those of programs and of
# libtailorfs.
function(tailorfs_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "(main|/sessions/library/[^/]*)\\.cpp$")
  add_library(${name} STATIC ${sources})
  target_link_libraries(${name} PUBLIC tailorfs_settings)
  tailorfs_precompile(${name})
  tailorfs_group(${name})
endfunction()
