// A stand-in for `helm template`: Go's text/template, sprig, and the few functions of Helm's that the
// charts use. It reads one JSON request on standard input and prints the manifests.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path"
	"sort"
	"strings"
	"text/template"

	"github.com/Masterminds/sprig"
	"gopkg.in/yaml.v2"
)

type files map[string]string

func (f files) Get(name string) string { return f[name] }

// Helm's top-level values have a type of their own, which sprig's dictionary functions can trip on.
type values map[string]interface{}

type request struct {
	Templates      map[string]string
	Files          files
	Values         values
	Chart, Release map[string]string
}

// By way of JSON, as in Helm, so that a large whole number keeps its digits.
func toYaml(value interface{}) (string, error) {
	text, err := json.Marshal(value)
	if err != nil {
		return "", err
	}
	var plain interface{}
	if err = yaml.Unmarshal(text, &plain); err != nil {
		return "", err
	}
	text, err = yaml.Marshal(plain)
	return strings.TrimSuffix(string(text), "\n"), err
}

func required(message string, value interface{}) (interface{}, error) {
	if value == nil || value == "" {
		return nil, errors.New(message)
	}
	return value, nil
}

func render() error {
	var input request
	if err := json.NewDecoder(os.Stdin).Decode(&input); err != nil {
		return err
	}
	root := template.New("chart").Option("missingkey=zero")
	include := func(name string, data interface{}) (string, error) {
		var text strings.Builder
		err := root.ExecuteTemplate(&text, name, data)
		return text.String(), err
	}
	root.Funcs(sprig.TxtFuncMap()).Funcs(template.FuncMap{"include": include, "toYaml": toYaml, "required": required})
	var manifests []string
	for name, text := range input.Templates {
		if _, err := root.New(name).Parse(text); err != nil {
			return err
		}
		if !strings.HasPrefix(path.Base(name), "_") {
			manifests = append(manifests, name)
		}
	}
	sort.Strings(manifests)
	top := values{"Values": input.Values, "Files": input.Files, "Chart": input.Chart, "Release": input.Release}
	for _, name := range manifests {
		text, err := include(name, top)
		if err != nil {
			return err
		}
		fmt.Printf("---\n%s\n", text)
	}
	return nil
}

func main() {
	if err := render(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
