def SFBF(*args, **options):
    raise NotImplementedError
