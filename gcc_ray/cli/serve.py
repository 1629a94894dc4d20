from contextlib import suppress
from time import sleep

from gcc_ray.cli.options import with_settings
from gcc_ray.config.file import models_of
from gcc_ray.config.settings import Settings
from gcc_ray.display.logs import LogEvent


@with_settings(Settings.model_fields)
def serve(settings: Settings) -> None:
    """Serve a model over HTTP.

    It runs until SIGINT, SIGTERM or SIGHUP. Each flag is also a variable, such as GCC_RAY_MODEL.
    """
    from gcc_ray.service.launch import running_service

    log_format = models_of(settings)[0].log_format
    with suppress(KeyboardInterrupt), running_service(settings) as service:

        def pass_on_the_log() -> None:
            for event in service.events():
                event.write(log_format)

        pass_on_the_log()
        print(f"gcc-ray is ready at {service.url}", flush=True)
        try:
            while True:
                sleep(1)
                pass_on_the_log()
        finally:
            LogEvent("info", "stopping", "finishing the accepted requests, then stopping").write(log_format)
