def SA(*args, **options):
    raise NotImplementedError
