from automodel.cli.main import predict

if __name__ == "__main__":
    predict()
