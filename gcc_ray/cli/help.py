"""Shows a command's flags in the groups that the settings page has."""

from typing import Any

from typer.core import TyperCommand

# Each setting, with what its value is called. A switch has none, and a choice lists its values.
GROUPS = {
    "The usual ones": "model=NAME weights=FILE labels=FILE workers=N deadline_ms=MS host=ADDRESS port=PORT config=FILE",
    "The model": "name=NAME weights_key=KEY model_kwargs=NAME=VALUE model_output=OUTPUT activation template=TEXT "
    "vectors precision runtime",
    "Preprocessing": "default_preprocessing image_size=PIXELS resize=PIXELS interpolation=FILTER mean=R,G,B "
    "std=R,G,B bgr ignore_colour_profiles bit_depth=BITS fast_jpeg",
    "Late answers": "hedge_budget=SHARE min_agreement=SHARE timeout_s=SECONDS stall_s=SECONDS twin=NAME",
    "The code": "code layout batch_size=K redundancy=RATIO lambda_enc=NUMBER lambda_dec=NUMBER plan=FILE isolate",
    "The pool": "max_workers=N scale_down_s=SECONDS gpus_per_worker=NUMBER cpus_per_worker=NUMBER worker_batch=N "
    "transport coordinators=N replicas=N",
    "Limits": "max_queue=N max_body_mib=MIB max_images=N max_labels=N max_megapixels=NUMBER",
    "Serving": "default_model=NAME address=ADDRESS grpc_port=PORT token=TOKEN tokens=FILE allow_anonymous "
    "cors_origins=URLS log_format",
}
# Each setting's group, and what its value is called.
SETTINGS = {
    name: (title, value)
    for title, group in GROUPS.items()
    for name, _, value in (w.partition("=") for w in group.split())
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Writes the command's own arguments and options, and then the settings, in groups if there are many."""
        parameters, order = self.get_params(ctx), list(SETTINGS)
        few = sum(parameter.name in SETTINGS for parameter in parameters) < len(GROUPS)
        sections: dict[str, list[Any]] = {title: [] for title in ("Arguments", "Options", *GROUPS)}
        for parameter in sorted(parameters, key=lambda p: order.index(p.name) if p.name in order else -1):
            own = "Arguments" if parameter.param_type_name == "argument" else "Options"
            title = SETTINGS[parameter.name][0] if parameter.name in SETTINGS and not few else own
            if record := parameter.get_help_record(ctx):
                sections[title].append(record)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
