// The TensorFlow ops around merge_kernel.h.

#pragma once

#include "merge_kernel.h"
#include "op_tables.h"
#include "tensorflow/core/framework/common_shape_fns.h"
#include "tensorflow/core/framework/op.h"

namespace upl {

inline const int64_t* Indices(tf::OpKernelContext* c, int input, int64_t size) {
  const int64_t* data = c->input(input).flat<int64_t>().data();
  const auto within = [size](int64_t n) { return 0 <= n && n < size; };
  if (!std::all_of(data, data + c->input(input).NumElements(), within)) {
    c->SetStatus(absl::InvalidArgumentError("an index is out of range"));
  }
  return data;
}

inline void OpenReplica(tf::OpKernelContext* c, Tables& tables, Replica& p) {
  tables.Open(c);
  if (!c->status().ok()) return;
  OP_REQUIRES(c, tables.rows(0) == tables.rows(2), Tables::Disagree());
  p.items = tables[0], p.item_sums = tables[1], p.agreed = tables[2], p.agreed_sums = tables[3];
  p.rows = Indices(c, 4, tables.rows(0));
  p.count = c->input(4).NumElements(), p.width = tables.width();
}

class UplChangesOp : public tf::OpKernel {
 public:
  using OpKernel::OpKernel;

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    Replica p;
    OpenReplica(c, tables, p);
    if (!c->status().ok()) return;
    tf::Tensor* changes;
    OP_REQUIRES_OK(c, c->allocate_output(0, {p.count, p.width + 2}, &changes));
    FindChanges(p, changes->flat<float>().data());
  }
};

class UplApplyOp : public tf::OpKernel {
 public:
  explicit UplApplyOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    OP_REQUIRES_OK(c, c->GetAttr("length", &length_));
  }

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    Replica p;
    OpenReplica(c, tables, p);
    if (!c->status().ok()) return;
    OP_REQUIRES(c, c->input(5).NumElements() == p.count * (p.width + 2), Tables::Disagree());
    ApplyChanges(p, c->input(5).flat<float>().data(), length_);
  }

 private:
  float length_;
};

REGISTER_OP("UplChanges")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("agreed: resource")
    .Input("agreed_sums: resource")
    .Input("rows: int64")
    .Output("changes: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::UnknownShape);

REGISTER_OP("UplApply")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("agreed: resource")
    .Input("agreed_sums: resource")
    .Input("rows: int64")
    .Input("total: float")
    .Attr("length: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::NoOutputs);

REGISTER_KERNEL_BUILDER(Name("UplChanges").Device(tensorflow::DEVICE_CPU), UplChangesOp);
REGISTER_KERNEL_BUILDER(Name("UplApply").Device(tensorflow::DEVICE_CPU), UplApplyOp);

}  // namespace upl
