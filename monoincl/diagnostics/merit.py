def gap(*args, **options):
    raise NotImplementedError
