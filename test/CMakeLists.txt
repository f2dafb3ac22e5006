if(TAILORFS_SANITIZE STREQUAL fuzzer)
  include(fuzz/libfuzzer.cmake)
  return()
endif()

find_package(Catch2 REQUIRED)
include(Catch)

add_subdirectory(lab)
add_subdirectory(soak)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.cpp)
add_library(tailorfs_test_support STATIC ${support_sources})
target_link_libraries(tailorfs_test_support PUBLIC tailorfs_settings tailorfs_server tailorfs_client Catch2::Catch2WithMain)

add_custom_target(sanitized_tests)

# Makes the program NAME_tests from the folder NAME, or from NAME_sources, and gives each of its cases to CTest.
function(tailorfs_tests name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.cpp ${${name}_sources})
  add_executable(${name}_tests ${sources})
  target_link_libraries(${name}_tests PRIVATE tailorfs_test_support ${ARGN})
  # Optimising Catch2's macros costs more time than it saves.
  target_compile_options(${name}_tests PRIVATE -O0)
  tailorfs_precompile(${name}_tests ${CMAKE_CURRENT_SOURCE_DIR}/support/catch.h)
  tailorfs_group(${name}_tests)
  if(TAILORFS_SANITIZE)
    add_dependencies(sanitized_tests ${name}_tests)
    set(chosen TEST_SPEC "~[unsanitized]~[large]")
  endif()
  catch_discover_tests(${name}_tests ${chosen} TEST_PREFIX "${name}: " PROPERTIES TIMEOUT 600 ${${name}_properties})
endfunction()

if(TAILORFS_SANITIZE STREQUAL thread)
  set(threaded_sources unit/direct_changes_test.cpp unit/fuse_test.cpp unit/store_test.cpp
    e2e/fuse_test.cpp e2e/library_test.cpp e2e/variants.cpp)
  tailorfs_tests(threaded tailorfs_lab tailorfs_sessions)
  add_dependencies(threaded_tests tailorfs)
  return()
endif()

tailorfs_tests(unit tailorfs_netem tailorfs_sessions PkgConfig::RPC ${CMAKE_DL_LIBS})

# rpcgen's routines on libtirpc's own, for wire_layout_test.cpp. It loads them, since the product has the same names.
add_library(stock_xdr MODULE unit/stock_xdr/rows.c $<TARGET_PROPERTY:tailorfs_xdr,SOURCES>)
target_include_directories(stock_xdr SYSTEM PRIVATE $<TARGET_PROPERTY:tailorfs_xdr,INCLUDE_DIRECTORIES>)
target_compile_definitions(stock_xdr PRIVATE xdr_vector=xdr_vector_or_row)
target_compile_options(stock_xdr PRIVATE -fno-sanitize=all)
target_link_options(stock_xdr PRIVATE LINKER:-Bsymbolic)
target_link_libraries(stock_xdr PRIVATE PkgConfig::RPC)
add_dependencies(stock_xdr tailorfs_xdr)
add_dependencies(unit_tests stock_xdr)
set_source_files_properties(unit/wire_layout_test.cpp PROPERTIES COMPILE_DEFINITIONS
  "TAILORFS_WIRE_DIR=\"${PROJECT_SOURCE_DIR}/rpc/wire\";TAILORFS_STOCK_XDR=\"$<TARGET_FILE:stock_xdr>\"")

# Optimised, unlike the cases, because it runs for thousands of seeds.
file(GLOB simulation_sources CONFIGURE_DEPENDS sim/*/*.cpp)
add_library(tailorfs_simulation STATIC ${simulation_sources})
target_link_libraries(tailorfs_simulation PUBLIC tailorfs_server tailorfs_client)
tailorfs_precompile(tailorfs_simulation)
tailorfs_group(tailorfs_simulation)
tailorfs_tests(sim tailorfs_simulation tailorfs_xdr)

if(TAILORFS_SANITIZE)
  catch_discover_tests(sim_tests TEST_SPEC "[large]" TEST_PREFIX "large: " PROPERTIES TIMEOUT 600)
endif()

tailorfs_tests(fuzz tailorfs_simulation tailorfs_sessions)
target_compile_definitions(fuzz_tests PRIVATE TAILORFS_FUZZ_DIR="${CMAKE_CURRENT_SOURCE_DIR}/fuzz")

tailorfs_tests(e2e tailorfs_lab)
add_dependencies(e2e_tests tailorfs)
set_source_files_properties(e2e/names_test.cpp PROPERTIES COMPILE_DEFINITIONS TAILORFS_SOURCE_DIR="${PROJECT_SOURCE_DIR}")

if(TAILORFS_SANITIZE)
  return()
endif()

# The guest takes as long as all other tests together, so it starts first.
set(kernel_properties TIMEOUT 1600 COST 1000)
tailorfs_tests(kernel tailorfs_sessions)
add_dependencies(kernel_tests tailorfs)
target_compile_definitions(kernel_tests PRIVATE
  TAILORFS_SOURCE_DIR="${PROJECT_SOURCE_DIR}" TAILORFS_PROGRAM="$<TARGET_FILE:tailorfs>")

add_test(NAME "package: every part of the Debian package works"
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/package/deb.sh ${PROJECT_BINARY_DIR})
add_test(NAME "package: the guide's commands work as written, between two hosts"
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/package/guide.sh ${PROJECT_BINARY_DIR})
