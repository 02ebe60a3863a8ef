// Opens TensorFlow's variables for a kernel to update in place.

#pragma once

#include "tensorflow/core/framework/op_kernel.h"
#include "tensorflow/core/framework/resource_mgr.h"
#include "tensorflow/core/framework/resource_var.h"
#include "tensorflow/core/framework/tensor_util.h"

namespace upl {

namespace tf = tensorflow;

// The first inputs of every op: two tables of vectors, each with its accumulators.
class Tables {
 public:
  void Open(tf::OpKernelContext* c) {
    for (int k = 0; k < 4; ++k) {
      OP_REQUIRES_OK(c, tf::LookupResource(c, c->input(k).flat<tf::ResourceHandle>()(0),
                                           &variables_[k]));
      tf::mutex_lock lock(*variables_[k]->mu());
      tf::Tensor* table = variables_[k]->tensor();
      OP_REQUIRES(c, table->dtype() == tf::DT_FLOAT && table->dims() == 2,
                  absl::InvalidArgumentError("every table must be a float32 matrix"));
      // TensorFlow lets tensors share a buffer until one of them is written.
      if (!table->RefCountIsOne()) *table = tf::tensor::DeepCopy(*table);
    }
    for (int k = 0; k < 4; k += 2) {
      OP_REQUIRES(c, table(k).dim_size(1) == width() && table(k + 1).NumElements() == rows(k),
                  Disagree());
    }
  }

  float* operator[](int k) const { return table(k).flat<float>().data(); }
  int64_t rows(int k) const { return table(k).dim_size(0); }
  int64_t width() const { return table(0).dim_size(1); }
  static absl::Status Disagree() {
    return absl::InvalidArgumentError("the shapes of the inputs do not agree");
  }

 private:
  tf::Tensor& table(int k) const { return *variables_[k]->tensor(); }
  tf::core::RefCountPtr<tf::Var> variables_[4];
};

// A variable that an op only reads. Passed as a tensor, it would be copied for every call.
class ReadOnly {
 public:
  ReadOnly(tf::OpKernelContext* c, int input) {
    const tf::ResourceHandle& handle = c->input(input).flat<tf::ResourceHandle>()(0);
    OP_REQUIRES_OK(c, tf::LookupResource(c, handle, &variable_));
    OP_REQUIRES(c, variable_->tensor()->dtype() == tf::DT_FLOAT,
                absl::InvalidArgumentError("every table must be a float32 matrix"));
  }

  const tf::Tensor& operator*() const { return *variable_->tensor(); }

 private:
  tf::core::RefCountPtr<tf::Var> variable_;
};

}  // namespace upl
