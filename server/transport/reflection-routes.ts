import { type DescFile, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { file_factline_v1_errors } from "../../sdk/gen/factline/v1/errors_pb.js";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../../sdk/gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../../sdk/gen/grpc/reflection/v1alpha/reflection_pb.js";
import { serverWide } from "./gate.js";
import { type Route, route } from "./route.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

const REFLECTIONS = [ServerReflection, AlphaReflection] as const;

/** gRPC's standard reflection service, under both its names, describing the services of `served` and itself. */
export function reflectionRoutes(served: readonly Route[]): Route[] {
  const services = [...new Set([...served.map(({ method }) => method.parent), ...REFLECTIONS])];
  // No RPC names the error detail, but tools look it up to print an error.
  const files = [...new Set([...services.map(({ file }) => file), file_factline_v1_errors].flatMap(withImports))];
  const byName = new Map(files.map((file) => [file.proto.name, file]));
  const bySymbol = new Map(files.flatMap((file) => symbolsOf(file).map((symbol) => [symbol, file])));

  function answer({ messageRequest: asked }: ServerReflectionRequest): Answer {
    switch (asked.case) {
      case "listServices":
        return {
          case: "listServicesResponse",
          value: { service: services.map(({ typeName }) => ({ name: typeName })) },
        };
      case "fileByFilename":
        return describe(byName.get(asked.value));
      case "fileContainingSymbol":
        return describe(bySymbol.get(asked.value));
      case "allExtensionNumbersOfType":
        if (!bySymbol.has(asked.value)) return describe(undefined);
        return { case: "allExtensionNumbersResponse", value: { baseTypeName: asked.value } };
      case "fileContainingExtension":
        return describe(undefined);
      default:
        return refusal(Code.InvalidArgument, "message_request must be set.");
    }
  }

  return REFLECTIONS.map(({ method }) =>
    route(method.serverReflectionInfo, "read", async function* (requests) {
      for await (const request of requests) {
        yield { validHost: request.host, originalRequest: request, messageResponse: answer(request) };
      }
    }),
  ).map(serverWide);
}

function describe(file: DescFile | undefined): Answer {
  if (!file) return refusal(Code.NotFound, "The server has no such file or symbol.");
  const protos = [...new Set(withImports(file))].map(({ proto }) => toBinary(FileDescriptorProtoSchema, proto));
  return { case: "fileDescriptorResponse", value: { fileDescriptorProto: protos } };
}

function refusal(errorCode: Code, errorMessage: string): Answer {
  return { case: "errorResponse", value: { errorCode, errorMessage } };
}

function withImports(file: DescFile): DescFile[] {
  return [file, ...file.dependencies.flatMap(withImports)];
}

function symbolsOf(file: DescFile): string[] {
  return [...nestedTypes(file)].flatMap((type) => {
    const members = type.kind === "service" ? type.methods : type.kind === "message" ? type.fields : [];
    return [type.typeName, ...members.map(({ name }) => `${type.typeName}.${name}`)];
  });
}
