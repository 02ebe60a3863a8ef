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

class RescalingOp : public tf::OpKernel {
 public:
  explicit RescalingOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    OP_REQUIRES_OK(c, c->GetAttr("length", &length_));
  }

 protected:
  float length_;
};

class UplApplyOp : public RescalingOp {
 public:
  using RescalingOp::RescalingOp;

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    Replica p;
    OpenReplica(c, tables, p);
    if (!c->status().ok()) return;
    OP_REQUIRES(c, c->input(5).NumElements() == p.count * (p.width + 2), Tables::Disagree());
    ApplyChanges(p, c->input(5).flat<float>().data(), length_);
  }
};

class UplMergeOp : public RescalingOp {
 public:
  using RescalingOp::RescalingOp;

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    tables.Open(c, 2);
    if (!c->status().ok()) return;
    const int64_t count = c->input(2).NumElements();
    OP_REQUIRES(c,
                c->input(3).NumElements() == count && c->input(5).NumElements() == count &&
                    c->input(4).NumElements() == count * tables.width(),
                Tables::Disagree());
    const int64_t *rows = Indices(c, 2, tables.rows(0)), *entries = Indices(c, 3, count);
    if (!c->status().ok()) return;
    Merge({tables[0], tables[1], rows, entries, c->input(4).flat<float>().data(),
           c->input(5).flat<float>().data(), count, int(tables.width()), length_});
  }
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

REGISTER_OP("UplMerge")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("rows: int64")
    .Input("entries: int64")
    .Input("vectors: float")
    .Input("sums: float")
    .Attr("length: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::NoOutputs);

REGISTER_KERNEL_BUILDER(Name("UplChanges").Device(tensorflow::DEVICE_CPU), UplChangesOp);
REGISTER_KERNEL_BUILDER(Name("UplApply").Device(tensorflow::DEVICE_CPU), UplApplyOp);
REGISTER_KERNEL_BUILDER(Name("UplMerge").Device(tensorflow::DEVICE_CPU), UplMergeOp);

}  // namespace upl
