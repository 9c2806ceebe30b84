"""Starts ThingsBoard Gateway without its update check and package installs, for which it has no setting."""

import sys

from thingsboard_gateway.tb_utility.tb_updater import TBUpdater
from thingsboard_gateway.tb_utility.tb_utility import TBUtility


def refuse_install(package: str, *_args: object, **_kwargs: object) -> None:
    raise RuntimeError(f"the gateway wants to install {package}: add it to requirements.txt")


def main() -> None:
    TBUpdater.check_for_new_version = lambda _self: None
    TBUtility.install_package = staticmethod(refuse_install)
    # Importing it can already install packages.
    from thingsboard_gateway.gateway.tb_gateway_service import TBGatewayService

    TBGatewayService(sys.argv[1])


main()
