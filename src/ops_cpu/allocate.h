#pragma once

#include <ATen/core/Tensor.h>

namespace pdegcnn::cpu {

// An uninitialised tensor, in recycled memory if it is large.
at::Tensor allocate(at::IntArrayRef shape, at::ScalarType type);

}  // namespace pdegcnn::cpu
