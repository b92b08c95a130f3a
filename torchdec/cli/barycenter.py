def barycenter() -> None:
    pass
