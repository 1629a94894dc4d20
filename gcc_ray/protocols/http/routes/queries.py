"""The queries of our own routes for images. Each says what its request asks for."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from gcc_ray.errors import ParameterError
from gcc_ray.outputs import Ask, Output
from gcc_ray.outputs.base import Plain, Report
from gcc_ray.outputs.both import ClassifyAndEmbed
from gcc_ray.outputs.classes import Classify
from gcc_ray.outputs.generic import Predict
from gcc_ray.outputs.objects import THRESHOLD, Detect
from gcc_ray.outputs.vectors import Embed
from gcc_ray.protocols.http.parameters import ModelQuery, Truncate, parse_parameters
from gcc_ray.protocols.http.uploads import Form


# A docstring would show in the schemas.
class RouteQuery(ModelQuery):
    # The field of the response that lists the answers.
    key: ClassVar[str] = "predictions"

    @abstractmethod
    def ask(self, form: Form) -> Ask: ...

    def report(self, output: Output) -> Report:
        return output


class _VectorQuery(RouteQuery):
    encoding_format: Literal["float", "base64"] = "float"
    normalize: Annotated[bool, Field(description="Scale each vector to a length of 1.")] = False

    def embed(self) -> Embed:
        return Embed(self.encoding_format == "base64", self.normalize)


class EmbedQuery(_VectorQuery):
    key = "embeddings"

    def ask(self, form: Form) -> Ask:
        _refuse_parameters(form)
        if form.labels:
            raise ParameterError("labels are for /v1/classify; /v1/embeddings gives a text's vector")
        return self.embed()


class ClassifyQuery(_VectorQuery):
    top_k: Annotated[int, Field(ge=1, description="How many classes to give for each image.")] = 5
    labels: Annotated[list[str], Field(description="Zero-shot classes: repeat it, or use commas.")] = []  # noqa: RUF012
    template: Annotated[str | None, Field(description="The sentence in whose {} each label is put.")] = None
    activation: Annotated[
        Literal["softmax", "sigmoid", "none"] | None,
        Field(description="none gives a zero-shot model's cosines."),
    ] = None
    embedding: Annotated[
        bool, Field(description="Give each image's vector too. The answers are then exact.")
    ] = False
    truncate: Truncate = False

    def ask(self, form: Form) -> Ask:
        _refuse_parameters(form)
        if form.labels and self.labels:
            raise ParameterError("there are labels in the query and in the body; keep one of the two")
        classes = Classify(
            self.top_k, form.labels or self.labels, self.template, self.activation, self.truncate
        )
        if self.embedding:
            return ClassifyAndEmbed(classes, self.embed())
        if self.normalize or self.encoding_format != "float":
            raise ParameterError(
                "encoding_format and normalize are for vectors; add embedding=true, or drop them"
            )
        return classes


class _ParametersQuery(RouteQuery):
    parameters: Annotated[str | None, Field(description="A JSON object for the model's postprocess.")] = None

    def given(self, form: Form) -> dict[str, Any]:
        if form.labels:
            raise ParameterError("labels are for /v1/classify; a postprocess takes parameters")
        if self.parameters is None:
            return form.parameters or {}
        if form.parameters is not None:
            raise ParameterError("there are parameters in the query and in the body; keep one of the two")
        return parse_parameters(self.parameters.encode())


class PredictQuery(_ParametersQuery):
    def ask(self, form: Form) -> Ask:
        return Predict(self.given(form))

    def report(self, output: Output) -> Report:
        return Plain(output)


class DetectQuery(_ParametersQuery):
    threshold: Annotated[
        float | None,
        Field(ge=0, le=1, description=f"The score that an object must exceed. Unset, it is {THRESHOLD}."),
    ] = None

    def ask(self, form: Form) -> Ask:
        parameters = self.given(form)
        if (
            self.threshold is not None
            and parameters.setdefault("threshold", self.threshold) != self.threshold
        ):
            raise ParameterError("threshold is in the query and in the parameters; keep one of the two")
        return Detect(parameters)


def _refuse_parameters(form: Form) -> None:
    if form.parameters is not None:
        raise ParameterError("parameters are for /v1/predict; this route takes its own in the query")
