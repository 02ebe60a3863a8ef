// The TensorFlow op around fused_kernel.h. It checks its inputs and updates the variables in place.
// Several threads may call it at once: two rarely meet on a row, and a lost update is only noise.

#include <string>

#include "fused_kernel.h"
#include "tensorflow/core/framework/common_shape_fns.h"
#include "tensorflow/core/framework/op.h"
#include "tensorflow/core/framework/op_kernel.h"
#include "tensorflow/core/framework/resource_mgr.h"
#include "tensorflow/core/framework/resource_var.h"
#include "tensorflow/core/framework/tensor_util.h"

namespace {

namespace tf = tensorflow;

using upl::Loss;
using upl::Problem;

bool InRange(const tf::Tensor& indices, int64_t size) {
  const int32_t* data = indices.flat<int32_t>().data();
  uint32_t largest = 0;  // A negative index is a huge unsigned one.
  for (int64_t n = 0, count = indices.NumElements(); n < count; ++n) {
    largest = std::max(largest, static_cast<uint32_t>(data[n]));
  }
  return indices.NumElements() == 0 || largest < size;
}

class UplTrainOp : public tf::OpKernel {
 public:
  explicit UplTrainOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    std::string loss;
    OP_REQUIRES_OK(c, c->GetAttr("loss", &loss));
    OP_REQUIRES_OK(c, c->GetAttr("rate", &settings_.rate));
    OP_REQUIRES_OK(c, c->GetAttr("l2", &settings_.l2));
    OP_REQUIRES_OK(c, c->GetAttr("biases", &settings_.biases));
    OP_REQUIRES_OK(c, c->GetAttr("scale", &settings_.scale));
    OP_REQUIRES_OK(c, c->GetAttr("floor", &settings_.floor));
    settings_.loss = loss == "pairwise"  ? Loss::kPairwise
                     : loss == "squared" ? Loss::kSquared
                     : loss == "log"     ? Loss::kLog
                                         : Loss::kLikelihood;
  }

  void Compute(tf::OpKernelContext* c) override {
    tf::core::RefCountPtr<tf::Var> variables[4];
    tf::Tensor* tables[4];
    for (int k = 0; k < 4; ++k) {
      OP_REQUIRES_OK(c, tf::LookupResource(c, c->input(k).flat<tf::ResourceHandle>()(0),
                                           &variables[k]));
      tf::mutex_lock lock(*variables[k]->mu());
      tables[k] = variables[k]->tensor();
      OP_REQUIRES(c, tables[k]->dtype() == tf::DT_FLOAT && tables[k]->dims() == 2,
                  absl::InvalidArgumentError("every table must be a float32 matrix"));
      // TensorFlow lets tensors share a buffer until one of them is written.
      if (!tables[k]->RefCountIsOne()) *tables[k] = tf::tensor::DeepCopy(*tables[k]);
    }
    const tf::Tensor &u = c->input(4), &i = c->input(5), &j = c->input(6), &weight = c->input(7);
    const tf::Tensor &terms = c->input(8);
    const int64_t rows = u.NumElements(), width = tables[0]->dim_size(1);
    const int64_t users = tables[0]->dim_size(0), items = tables[2]->dim_size(0);
    OP_REQUIRES(c,
                i.NumElements() == rows && j.NumElements() == rows &&
                    weight.NumElements() == rows && width >= 1 + settings_.biases &&
                    tables[2]->dim_size(1) == width && tables[1]->NumElements() == users &&
                    tables[3]->NumElements() == items && terms.NumElements() == 3 * items,
                absl::InvalidArgumentError("the shapes of the inputs do not agree"));
    OP_REQUIRES(c, InRange(u, users) && InRange(i, items) && InRange(j, items),
                absl::InvalidArgumentError("an index is out of range"));

    Problem p = settings_;
    p.users = tables[0]->flat<float>().data();
    p.user_sums = tables[1]->flat<float>().data();
    p.items = tables[2]->flat<float>().data();
    p.item_sums = tables[3]->flat<float>().data();
    p.u = u.flat<int32_t>().data();
    p.i = i.flat<int32_t>().data();
    p.j = j.flat<int32_t>().data();
    p.weight = weight.flat<float>().data();
    p.terms = terms.flat<float>().data();
    p.width = width;

    tf::Tensor* loss;
    OP_REQUIRES_OK(c, c->allocate_output(0, {}, &loss));
    loss->scalar<float>()() = upl::Train(p, rows, items);
  }

 private:
  Problem settings_{};
};

}  // namespace

REGISTER_OP("UplTrain")
    .Input("users: resource")
    .Input("user_sums: resource")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("u: int32")
    .Input("i: int32")
    .Input("j: int32")
    .Input("weight: float")
    .Input("terms: float")
    .Attr("loss: {'pairwise', 'squared', 'log', 'likelihood'}")
    .Attr("rate: float")
    .Attr("l2: float")
    .Attr("biases: bool")
    .Attr("scale: float")
    .Attr("floor: float")
    .Output("total_loss: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::ScalarShape);

REGISTER_KERNEL_BUILDER(Name("UplTrain").Device(tensorflow::DEVICE_CPU), UplTrainOp);
