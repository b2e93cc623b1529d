"""Convert deepbet's whole-head network to ONNX, so that skull stripping needs no PyTorch.

pip install torch==2.13.0 onnx onnxruntime
pip download --no-deps deepbet==1.0.2
python tools/export_deepbet.py deepbet-1.0.2-py3-none-any.whl
"""

import io
import sys
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import onnxruntime
import torch

FOLDER = Path(__file__).parents[1] / "bids_mrfparc" / "data" / "deepbet"
MODEL = FOLDER / "bbox_model.onnx"

FOLDER.mkdir(exist_ok=True)
with ZipFile(sys.argv[1]) as wheel:
    (FOLDER / "LICENSE").write_bytes(wheel.read("deepbet-1.0.2.dist-info/LICENSE"))
    network = torch.jit.load(io.BytesIO(wheel.read("data/models/bbox_model.pt")), "cpu").eval()

image = torch.rand(1, 1, 128, 128, 128, generator=torch.Generator().manual_seed(0))
torch.onnx.export(
    network,
    (image,),
    MODEL,
    input_names=["image"],
    output_names=["probabilities"],
    opset_version=17,
    dynamo=False,  # The network is TorchScript, which only the older exporter reads.
)

(exported,) = onnxruntime.InferenceSession(MODEL).run(None, {"image": image.numpy()})
with torch.no_grad():
    difference = np.abs(exported - network(image).numpy()).max()
print(f"The probabilities differ from PyTorch's by at most {difference:.1e}.")
if difference > 0.01:
    sys.exit("The export is not faithful.")
