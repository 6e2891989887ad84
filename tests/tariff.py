"""A plain tariff as an MLflow pyfunc: a model that no reader knows."""

import inspect

import mlflow

COLUMNS = ["age", "area", "power", "zone"]


def tariff(frame):
    price = 900 + 4 * frame.age + 300 * frame.power * (frame.area == "west") + 20 * frame.zone
    return price.to_numpy(float)


_SOURCE = f"""
import mlflow

{inspect.getsource(tariff)}

class Tariff(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        return tariff(model_input)


mlflow.models.set_model(Tariff())
"""


def save_tariff(folder, example=None):
    script = folder.with_suffix(".py")
    script.write_text(_SOURCE)
    signature = False if example is None else mlflow.models.infer_signature(example[COLUMNS])
    mlflow.pyfunc.save_model(folder, python_model=str(script), signature=signature, pip_requirements=[])
    return folder
