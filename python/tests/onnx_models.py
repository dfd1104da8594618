"""Small ONNX models, and what onnxruntime makes of them."""

import numpy as np
import onnxruntime
from conftest import uniform
from onnx import TensorProto, helper, numpy_helper


def weights(*shape, low=-0.5):
    return uniform(*shape, low=low, high=1 + low).astype("f4")


def whole(*values):
    return np.array(values, "i8")


def chain(shape, steps, opset=20, batch="batch", kind=TensorProto.FLOAT):
    """Each step is an operator, its attributes, and its inputs after the last step's result.

    An input is a constant, "x" for the model's input, or "y0" for the first step's result. The last result
    comes first, unless "_" gives it another place.
    """
    nodes, constants, last = [], [], "x"
    for number, (operator, attributes, *inputs) in enumerate(steps):
        names = [own if isinstance(own, str) else f"c{number}.{place}" for place, own in enumerate(inputs)]
        constants += [
            numpy_helper.from_array(np.asarray(own), name)
            for own, name in zip(inputs, names, strict=True)
            if not isinstance(own, str)
        ]
        names = [last if name == "_" else name for name in names] if "_" in names else [last, *names]
        nodes.append(helper.make_node(operator, names, [last := f"y{number}"], f"n{number}", **attributes))
    source = helper.make_tensor_value_info("x", kind, [batch, *shape])
    graph = helper.make_graph(
        nodes, "model", [source], [helper.make_empty_tensor_value_info(last)], constants
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def session(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def runtime(model, records):
    kind = helper.tensor_dtype_to_np_dtype(model.graph.input[0].type.tensor_type.elem_type)
    return session(model).run(None, {"x": np.asarray(records, kind)})[0]
