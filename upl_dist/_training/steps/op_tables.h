// Opens TensorFlow's variables for a kernel to update in place.

#pragma once

#include "tensorflow/core/framework/op_kernel.h"
#include "tensorflow/core/framework/resource_mgr.h"
#include "tensorflow/core/framework/resource_var.h"
#include "tensorflow/core/framework/tensor_util.h"

namespace upl {

namespace tf = tensorflow;

// The first inputs of every op: vectors and their accumulators, once or twice.
class Tables {
 public:
  void Open(tf::OpKernelContext* c, int count = 4) {
    for (int k = 0; k < count; ++k) {
      OP_REQUIRES_OK(c, tf::LookupResource(c, c->input(k).flat<tf::ResourceHandle>()(0),
                                           &variables_[k]));
      tf::mutex_lock lock(*variables_[k]->mu());
      tf::Tensor* table = variables_[k]->tensor();
      OP_REQUIRES(c, table->dtype() == tf::DT_FLOAT && table->dims() == 2,
                  absl::InvalidArgumentError("every table must be a float32 matrix"));
      // TensorFlow lets tensors share a buffer until one of them is written.
      if (!table->RefCountIsOne()) *table = tf::tensor::DeepCopy(*table);
    }
    for (int k = 0; k < count; k += 2) {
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

}  // namespace upl
