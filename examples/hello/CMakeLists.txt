cmake_minimum_required(VERSION 3.16)
project(hello C)
add_executable(app main.c greet.c)
target_include_directories(app PRIVATE include)
