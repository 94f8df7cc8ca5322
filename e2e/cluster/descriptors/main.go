// Command descriptors prints the upstream definitions of CSI and of kubelet registration as a FileDescriptorSet,
// which the tests compare with the driver's own.
package main

import (
	"log"
	"os"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
)

func main() {
	var set descriptorpb.FileDescriptorSet
	for _, message := range []proto.Message{&csi.Volume{}, &registration.PluginInfo{}} {
		set.File = append(set.File, protodesc.ToFileDescriptorProto(message.ProtoReflect().Descriptor().ParentFile()))
	}
	encoded, err := proto.Marshal(&set)
	if err == nil {
		_, err = os.Stdout.Write(encoded)
	}
	if err != nil {
		log.Fatal(err)
	}
}
