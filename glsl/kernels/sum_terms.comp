#version 450
#extension GL_GOOGLE_include_directive : require

// A sum of up to 16 terms, for devices with 20 storage bindings.

#define MANY_TERMS
#include "terms.glsl"
