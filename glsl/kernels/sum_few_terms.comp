#version 450
#extension GL_GOOGLE_include_directive : require

// A sum of up to 4 terms, in the 8 storage bindings that every device has.

#include "terms.glsl"
