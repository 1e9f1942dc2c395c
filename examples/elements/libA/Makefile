NAME = libA
include ../element.mk
